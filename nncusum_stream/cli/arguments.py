"""This module declares each command's settings, and builds the argument parser from them.

A class's docstring is its heading or summary in the help, and a field's description is the help of
its flag. Nothing slow to import belongs here, so that --help answers at once.
"""

import argparse
from typing import Annotated, Any, Literal, NoReturn, get_args, get_origin

from pydantic import BeforeValidator, Field, SecretStr
from pydantic_settings import NoDecode

from nncusum_stream import __version__
from nncusum_stream.cli.budget import parse_per_week
from nncusum_stream.cli.timestamps import parse_timestamp
from nncusum_stream.service.notifying.settings import Destinations
from nncusum_stream.service.settings import (
    REPEATABLE,
    Alarming,
    Client,
    Detection,
    Records,
    Repeated,
    Settings,
    SettingsGroup,
    Streams,
    flag,
)

_Paths = Annotated[list[str], NoDecode, BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
_Timestamp = Annotated[int | None, BeforeValidator(parse_timestamp)]
_TIME_FORMS = "a time (UTC unless it has an offset), or how long ago, as in 2h"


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


class Alarms(Client, Output):
    """Print the alarms so far, then follow new ones"""

    once: bool = Field(False, description="Print the existing alarms, then exit")
    dead_letters: bool = Field(False, description="Print dead letters instead of alarms")
    since: _Timestamp = Field(None, description=f"Only alarms since: {_TIME_FORMS}")
    key: str | None = Field(None, description="Only alarms of this key")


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
    """Accept a stream's current state, or a past period, as normal"""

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
    kind.__name__.lower(): kind
    for kind in (Demo, Detect, Backtest, Local, Worker, Send, Alarms, Status, Accept, Notify, Reset)
}
EXAMPLES = {
    "demo": ["demo --watch", "demo --reference normal.csv --stream recent.csv"],
    "detect": ["detect --reference normal.csv recent.csv --plot chart.png"],
    "backtest": [
        "backtest --reference normal.csv history.csv --key-field host",
        "backtest --reference normal.csv history.csv --incidents incidents.csv --max-alarms 4/week",
    ],
    "local": ["local --broker-port 19092 --redis-port 16379"],
    "worker": ["worker --broker kafka:9092 --stream-by key --silence-after 5m"],
    "send": ["send --reference normal.csv", "send recent.csv --key pump-7"],
    "alarms": ["alarms --since 2h --key pump-7"],
    "status": ["status --key pump-7"],
    "accept": ["accept --key pump-7", "accept --since 2026-03-01 --until 2026-03-08T12:00"],
    "notify": ["notify --alertmanager http://alertmanager:9093 --min-severity 3"],
    "reset": ["reset --key pump-7"],
}
_METAVARS = {
    "rolling": "LENGTH",
    **dict.fromkeys(("since", "until"), "TIME"),
    **dict.fromkeys(("webhook", "alertmanager"), "URL"),
    **dict.fromkeys(("config", "incidents", "plot", "scores", "write_config"), "FILE"),
    "max_alarms": "N/PERIOD",
}


class _RaisingParser(argparse.ArgumentParser):
    """A _RaisingParser raises `ValueError` where argparse would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


class _JoinWithCommas(argparse.Action):
    """This action turns the values of a repeated flag into one list with commas."""

    def __call__(self, parser: Any, namespace: Any, value: Any, option: Any = None) -> None:
        earlier = getattr(namespace, self.dest, None)
        setattr(namespace, self.dest, f"{earlier},{value}" if earlier else value)


def parser() -> argparse.ArgumentParser:
    """Return the parser. It omits flags that are not given, so that their variables apply."""
    root = _RaisingParser(
        prog="nncusum-stream",
        description="Online change detection for Kafka streams. Start with: nncusum-stream demo",
    )
    root.add_argument("--version", action="version", version=__version__)
    commands = root.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, kind in COMMANDS.items():
        examples = "\n".join(f"  nncusum-stream {example}" for example in EXAMPLES[name])
        command = commands.add_parser(
            name,
            help=kind.__doc__,
            description=f"{kind.__doc__}.\n\nFor example:\n{examples}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            epilog="Each flag also has a variable: --some-flag is NNCUSUM_SOME_FLAG.",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        for group, fields in settings_by_group(kind).items():
            section = command if group is kind else command.add_argument_group(group.__doc__)
            for field in fields:
                _add_argument(section, field, kind.model_fields[field])
    return root


def settings_by_group(kind: type[SettingsGroup]) -> dict[type[SettingsGroup], list[str]]:
    """Return the names of a command's settings, by the group that declares them."""
    groups = {
        group: [
            name for name in vars(group).get("__annotations__", {}) if name in kind.model_fields
        ]
        for group in kind.__mro__
        if issubclass(group, SettingsGroup)
    }
    return {group: names for group, names in groups.items() if names}


def flag_of(name: str) -> str:
    return flag(name.removeprefix("as_"))  # pydantic keeps the name `json` for itself


def default_text(field: Any) -> str:
    """Return a setting's default as the help shows it, which is "" if it is unset or off."""
    value = field.default
    value = value.get_secret_value() if isinstance(value, SecretStr) else value
    value = ",".join(value) if isinstance(value, list) else value
    return "" if value is None or value is False or value in ("", {}) else str(value)


def _add_argument(section: Any, name: str, field: Any) -> None:
    if field.is_required():
        section.add_argument(name, help=field.description)
        return
    default = default_text(field)
    options: dict[str, Any] = {
        "dest": field.validation_alias or name,
        "help": f"{field.description} [{default}]" if default else field.description,
    }
    if field.annotation is bool:
        options["action"] = "store_true"
    elif name == "reference":
        options.update(action="append", metavar="FILE")
    elif name == "to":
        options.update(action="append", metavar="URL")
    elif name in REPEATABLE:
        options.update(
            action=_JoinWithCommas, metavar="FIELD=VALUE" if name == "where" else "FIELD"
        )
    elif get_origin(field.annotation) is Literal:
        options["metavar"] = "|".join(get_args(field.annotation))
    else:
        metavar = "N" if field.annotation in (int, float) else name.split("_")[-1].upper()
        options["metavar"] = _METAVARS.get(name, metavar)
    section.add_argument(flag_of(name), **options)
