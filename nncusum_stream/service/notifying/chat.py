"""A message in plain words, through Apprise. Alarms that come together make one."""

from collections.abc import Collection, Sequence

import apprise

from nncusum_stream.service.notifying.alarm import AlarmRecord
from nncusum_stream.service.notifying.destination import UndeliveredError
from nncusum_stream.service.notifying.lookup import Lookup

_TOLD_IN_FULL = 5  # alarms of a message. By judgement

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


class Chat:
    folds = True

    def __init__(self, url: str, place: int, pipeline: str, lookup: Lookup) -> None:
        """`place` tells it from the other URLs, without showing it."""
        self.url, self._pipeline, self._lookup = url, pipeline, lookup
        self._apprise = apprise.Apprise()
        if not self._apprise.add(url):
            raise ValueError(f"--to: Apprise does not understand URL number {place}")
        self.name, self.slug = f"--to number {place}", f"to-{place}"

    def send(self, alarms: Sequence[AlarmRecord]) -> None:
        title, body = message(self._pipeline, alarms, self._lookup.page())
        has_change = any(alarm.is_change for alarm in alarms)
        kind = apprise.NotifyType.WARNING if has_change else apprise.NotifyType.SUCCESS
        if not self._apprise.notify(body, title, kind, body_format=apprise.NotifyFormat.TEXT):
            raise UndeliveredError("Apprise could not send it; `apprise -vv` says why")

    def remind(self, standing: Collection[AlarmRecord]) -> Collection[AlarmRecord]:
        return ()


def message(pipeline: str, alarms: Sequence[AlarmRecord], page: str) -> tuple[str, str]:
    """Its title and its body."""
    if len(alarms) == 1:
        [alarm] = alarms
        lines = map(_inert, [alarm.summary, *alarm.movements])
        return _inert(f"{pipeline}: {_title(alarm)}"), "\n".join([*lines, alarm.link(page)])
    changes = [alarm for alarm in alarms if alarm.is_change]
    counts = _counted(len(changes), "change", "changes")
    counts += _counted(len(alarms) - len(changes), "recovery", "recoveries")
    streams = _counted(len({alarm.subject[:2] for alarm in alarms}), "stream", "streams")
    title = f"{pipeline}: {' and '.join(counts)} in {streams[0]}"
    told = alarms
    if len(alarms) > _TOLD_IN_FULL:
        told = sorted(alarms, key=lambda alarm: -(alarm.fields["severity"] or 0))[:_TOLD_IN_FULL]
    listed = [_inert(": ".join([alarm.summary, *alarm.movements[:1]])) for alarm in told]
    listed += [f"and {len(alarms) - len(told):,} more"] * (len(told) < len(alarms))
    return title, "\n".join([*listed, page])


def _title(alarm: AlarmRecord) -> str:
    if alarm.subject.is_silence:
        return f"{alarm.stream} {'is silent' if alarm.is_change else 'sends again'}"
    return f"{alarm.stream} {'changed' if alarm.is_change else 'recovered'}"


def _counted(count: int, one: str, many: str) -> list[str]:
    return [f"{count:,} {one if count == 1 else many}"] if count else []


def _inert(text: str) -> str:
    for active, lookalike in _LOOKALIKES.items():
        text = text.replace(active, lookalike)
    return text
