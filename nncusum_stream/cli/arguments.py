"""This module declares each command's settings. `parser.py` turns them into flags.

A class's docstring is its heading or summary in the help, and a field's description is the help of
its flag. Nothing slow to import belongs here, so that --help answers at once.
"""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator
from pydantic_settings import NoDecode

from nncusum_stream.cli.budget import parse_per_week
from nncusum_stream.cli.timestamps import parse_timestamp
from nncusum_stream.service.notifying.settings import Destinations
from nncusum_stream.service.settings import (
    Alarming,
    Client,
    Detection,
    Records,
    Repeated,
    Settings,
    SettingsGroup,
    Streams,
)

_Paths = Annotated[list[str], NoDecode, BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
_Timestamp = Annotated[int | None, BeforeValidator(parse_timestamp)]
_TIME_FORMS = "a time (UTC unless it has an offset), or how long ago, as in 2h"
_INCIDENT_ID = "An incident's id, or a start of it that no other has"
_MAX_LABEL_LENGTH = 100  # so that it fits a line of a table, and the title of a notification


def _checked_label(text: str) -> str:
    if len(text) > _MAX_LABEL_LENGTH or not text.isprintable():
        raise ValueError(f"a label is one line of at most {_MAX_LABEL_LENGTH} characters")
    return text.strip()


class Output(SettingsGroup):
    """Output"""

    as_json: bool = Field(
        False,
        validation_alias="NNCUSUM_JSON",
        description="Print JSON, one object per line, and nothing else",
    )


class Logs(SettingsGroup):
    """Logs"""

    log_level: Literal["debug", "info", "warning", "error"] = Field(
        "info", description="The lowest level of message to log"
    )
    log_format: Literal["text", "json"] = Field(
        "text", description="Log plain text, or one JSON object per line"
    )


class Files(SettingsGroup):
    """Files"""

    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark, if the file is ambiguous"
    )
    encoding: str | None = Field(
        None, description="The file's encoding, if not Unicode or Windows-1252"
    )


class Demo(Detection, Alarming, Streams, Records, Files, Output):
    """Start a broker, a store and a worker, send data, print the alarms, and stop"""

    reference: _Paths = Field([], description="File of normal rows. Repeat for several files")
    stream: str | None = Field(None, description="File of observations")
    watch: bool = Field(False, description="Keep running, and serve the live page")


class Local(SettingsGroup):
    """Run only the embedded broker and store, until Ctrl-C"""

    broker_port: int = Field(9092, ge=0, le=65535, description="Broker port. 0 picks a free one")
    redis_port: int = Field(6379, ge=0, le=65535, description="Store port. 0 picks a free one")


class Worker(Settings, Logs):
    """Run the service. Workers with the same --name share the partitions"""


class Send(Client, Records, Files):
    """Send a file's rows as observations, or as reference"""

    file: str = Field(
        description="CSV, JSON, Parquet, a workbook or another export; - is standard input"
    )
    reference: bool = Field(False, description="Send the rows as reference (normal) data")
    key: str | None = Field(None, description="Record key for every row")
    key_field: Repeated = Field(
        [], description="Take each record's key from this column. Repeat for several"
    )
    partition: int = Field(0, ge=0, description="Partition for rows without a key")
    timestamps: Literal["auto", "file", "now"] = Field(
        "auto", description="Of the records. auto takes the file's times, if Kafka will keep them"
    )


class Selection(SettingsGroup):
    """Selection"""

    since: _Timestamp = Field(None, description=f"Only since: {_TIME_FORMS}")
    until: _Timestamp = Field(None, description="Only until that time")
    key: str | None = Field(None, description="Only those of this key")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.since is not None and self.until is not None and self.since > self.until:
            raise ValueError("--since must be before --until")
        return self

    def overlaps(self, start: float, end: float) -> bool:
        """Return whether any time from `start` to `end`, in milliseconds, is selected."""
        is_recent = self.since is None or end >= self.since
        return is_recent and (self.until is None or start <= self.until)


class Alarms(Client, Selection, Output):
    """Print the alarms so far, then follow new ones"""

    once: bool = Field(False, description="Print the existing alarms, then exit")
    dead_letters: bool = Field(False, description="Print dead letters instead of alarms")


class Incidents(Client, Selection, Output):
    """List the incidents: each change with its recovery"""

    open: bool = Field(False, description="Only those that have not ended")
    as_csv: bool = Field(
        False,
        validation_alias="NNCUSUM_CSV",
        description="Print CSV, for a spreadsheet or for backtest --incidents",
    )

    @model_validator(mode="after")
    def _one_format(self) -> Self:
        if self.as_json and self.as_csv:
            raise ValueError("give --json or --csv, not both")
        return self


class Labelling(Client):
    """Name an incident, and the later changes that resemble it"""

    id: str = Field(description=_INCIDENT_ID)
    label: Annotated[str, AfterValidator(_checked_label)] = Field(
        description="Its name. An empty one removes the label"
    )


class Status(Client, Output):
    """Show the reference, the streams, recent alarms and dead letters"""

    key: str | None = Field(None, description="Show only this key's stream and alarms")


class Reset(Client):
    """Give streams new detectors, or empty the reference. Offsets do not change"""

    reference: bool = Field(False, description="Delete the reference rows and their profiles")
    all: bool = Field(False, description="Reset every stream")
    partition: int | None = Field(None, ge=0, description="Reset this partition's streams")
    key: str | None = Field(None, description="Reset this key's stream")
    yes: bool = Field(False, description="Do not ask before emptying the reference")


class Accept(Client):
    """Accept an incident, a stream's current state or a past period as normal"""

    id: str | None = Field(None, description=_INCIDENT_ID)
    key: str | None = Field(None, description="Accept for this key's stream")
    partition: int | None = Field(None, ge=0, description="Accept for this partition's streams")
    since: _Timestamp = Field(
        None, description=f"Start of the period, by record timestamps: {_TIME_FORMS}"
    )
    until: _Timestamp = Field(None, description="End of the period. Default: now")
    undo: bool = Field(False, description="Undo the last acceptance")


class Notify(Client, Destinations, Logs):
    """Forward alarms to a webhook, Alertmanager, chat or mail, until Ctrl-C"""


class Replay(Detection, Alarming, Streams, Records, Files, Output):
    """Observations and reference"""

    file: str = Field(description="File of observations; - is standard input")
    reference: _Paths = Field([], description="File of normal rows. Repeat for several files")
    profile: str | None = Field(None, description="Use a saved profile instead of a reference")
    profile_key: str | None = Field(None, description="Use only this key's profile from that file")
    save_profile: str | None = Field(None, description="Save the profile to this file")
    plot: str | None = Field(None, description="Draw a chart to this .png, .svg or .pdf file")

    @property
    def input_tables(self) -> list[str]:
        return [self.file, *self.reference]


class Detect(Replay):
    """Run the detector on files, with no services"""

    scores: str | None = Field(
        None, description="Write each row's score and ranges to this .csv or .parquet file"
    )


class Backtest(Replay):
    """Show what each setting of --alarm-at would have raised, and choose one"""

    incidents: str | None = Field(
        None, description="File of known incidents, with the columns start, end and optionally key"
    )
    max_alarms: Annotated[float | None, BeforeValidator(parse_per_week)] = Field(
        None, description="The most alarms to allow from all keys together, as in 4/week"
    )
    write_config: str | None = Field(
        None, description="Write the recommended settings to this file, for --config"
    )

    @property
    def input_tables(self) -> list[str]:
        return [*super().input_tables, *filter(None, [self.incidents])]


COMMANDS: dict[str, type[SettingsGroup]] = {
    "demo": Demo,
    "detect": Detect,
    "backtest": Backtest,
    "local": Local,
    "worker": Worker,
    "send": Send,
    "alarms": Alarms,
    "incidents": Incidents,
    "status": Status,
    "label": Labelling,
    "accept": Accept,
    "notify": Notify,
    "reset": Reset,
}
