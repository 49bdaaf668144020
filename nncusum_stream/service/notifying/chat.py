"""Chat services receive plain words through Apprise, in one message for each batch of alarms."""

from collections.abc import Sequence

import apprise

from nncusum_stream.service.notifying.alarm import AlarmRecord
from nncusum_stream.service.notifying.destination import Destination, UndeliveredError
from nncusum_stream.service.notifying.lookup import RedisLookup

_MAX_LISTED_ALARMS = 5  # in one message, which only counts the others. By judgement

# Chat services read these as mentions, links or markup, even in what is sent as plain text.
_LOOKALIKES = {
    "<": "\N{SINGLE LEFT-POINTING ANGLE QUOTATION MARK}",
    ">": "\N{SINGLE RIGHT-POINTING ANGLE QUOTATION MARK}",
    "@": "\N{FULLWIDTH COMMERCIAL AT}",
    "`": "'",
    "](": "] (",
    "www.": "www\N{ZERO WIDTH SPACE}.",
    "://": ":\N{ZERO WIDTH SPACE}//",
}


class Chat(Destination):
    takes_batches = True

    def __init__(self, url: str, number: int, pipeline: str, lookup: RedisLookup) -> None:
        """Check the URL. It is secret, so messages name it by its `number` among the --to URLs."""
        self.url = url
        self.name = f"--to number {number}"
        self.slug = f"to-{number}"
        self._pipeline = pipeline
        self._lookup = lookup
        self._apprise = apprise.Apprise()
        if not self._apprise.add(url):
            raise ValueError(f"--to: Apprise does not understand URL number {number}")

    def send(self, alarms: Sequence[AlarmRecord]) -> None:
        page = self._lookup.page()
        if len(alarms) == 1:
            title, body = _single_message(self._pipeline, alarms[0], page)
        else:
            title, body = _batch_message(self._pipeline, alarms, page)
        has_change = any(alarm.is_change for alarm in alarms)
        kind = apprise.NotifyType.WARNING if has_change else apprise.NotifyType.SUCCESS
        if not self._apprise.notify(body, title, kind, body_format=apprise.NotifyFormat.TEXT):
            raise UndeliveredError("Apprise could not send it; `apprise -vv` says why")


def _single_message(pipeline: str, alarm: AlarmRecord, page: str) -> tuple[str, str]:
    """Return the title and the body for one alarm."""
    if alarm.subject.is_silence:
        what = "is silent" if alarm.is_change else "sends again"
    else:
        what = "changed" if alarm.is_change else "recovered"
    lines = map(_escape, [alarm.summary, *alarm.details])
    return _escape(f"{pipeline}: {alarm.stream} {what}"), "\n".join([*lines, alarm.link(page)])


def _batch_message(pipeline: str, alarms: Sequence[AlarmRecord], page: str) -> tuple[str, str]:
    """Return a title that counts the alarms, and a body that lists the most severe."""
    changes = sum(alarm.is_change for alarm in alarms)
    counts = []
    if changes:
        counts.append(_counted(changes, "change", "changes"))
    if recoveries := len(alarms) - changes:
        counts.append(_counted(recoveries, "recovery", "recoveries"))
    streams = len({(alarm.subject.partition, alarm.subject.key) for alarm in alarms})
    title = f"{pipeline}: {' and '.join(counts)} in {_counted(streams, 'stream', 'streams')}"

    unlisted = max(len(alarms) - _MAX_LISTED_ALARMS, 0)
    if unlisted:
        alarms = sorted(alarms, key=lambda alarm: -(alarm.fields["severity"] or 0))[:-unlisted]
    lines = [_escape(": ".join([alarm.summary, *alarm.details[:1]])) for alarm in alarms]
    if unlisted:
        lines.append(f"and {unlisted:,} more")
    return title, "\n".join([*lines, page])


def _counted(count: int, singular: str, plural: str) -> str:
    return f"{count:,} {singular if count == 1 else plural}"


def _escape(text: str) -> str:
    """Replace whatever a chat service would act on, since keys and names come from records."""
    for markup, lookalike in _LOOKALIKES.items():
        text = text.replace(markup, lookalike)
    return text
