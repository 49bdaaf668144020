"""A filter decides which of one partition's alarms are sent."""

from nncusum_stream.service.notifying.alarm import AlarmRecord, Subject

_MAX_SEEN_IDS = 100_000  # by judgement: a worker repeats only what followed its last checkpoint


class AlarmFilter:
    """An AlarmFilter drops repeats, changes below a severity, and the recoveries from those.

    Its state follows from the topic alone, so reading the topic again rebuilds it.
    """

    def __init__(self, min_severity: float) -> None:
        self._min_severity = min_severity
        self.open_changes: dict[Subject, AlarmRecord] = {}  # the latest of each that passed
        self._suppressed: set[Subject] = set()  # those with an open change that was too mild
        self._seen_ids: dict[str, None] = {}  # an ordered set

    def forget(self, change: AlarmRecord) -> None:
        """Forget a change that ended with no recovery, so that it passes if it is raised again."""
        self.open_changes.pop(change.subject, None)
        self._seen_ids.pop(change.id, None)

    def passes(self, alarm: AlarmRecord) -> bool:
        """Take note of the partition's next alarm, and return whether to send it."""
        if alarm.id in self._seen_ids:
            return False
        self._seen_ids[alarm.id] = None
        if len(self._seen_ids) > _MAX_SEEN_IDS:
            del self._seen_ids[next(iter(self._seen_ids))]
        subject = alarm.subject
        if not alarm.is_change:
            was_sent = self.open_changes.pop(subject, None) is not None
            was_suppressed = subject in self._suppressed
            self._suppressed.discard(subject)
            return was_sent or not was_suppressed
        severity = alarm.fields["severity"]
        if severity is not None and severity < self._min_severity and not subject.is_silence:
            self._suppressed.add(subject)
            return False
        self.open_changes[subject] = alarm
        return True
