"""Which of one partition's alarms are to be sent."""

from nncusum_stream.service.notifying.alarm import AlarmRecord, Subject

_REMEMBERED = 100_000  # ids. By judgement: a worker repeats only what followed its last checkpoint


class AlarmFilter:
    """It follows from the topic alone, so reading that again rebuilds it."""

    def __init__(self, min_severity: float) -> None:
        self._min_severity = min_severity
        self.standing: dict[Subject, AlarmRecord] = {}  # each one's latest change that passed
        self._mild: set[Subject] = set()  # with a change that did not
        self._seen: dict[str, None] = {}

    def forget(self, change: AlarmRecord) -> None:
        """It was taken to be over, so it is news if it is raised again."""
        self.standing.pop(change.subject, None)
        self._seen.pop(change.id, None)

    def passes(self, alarm: AlarmRecord) -> bool:
        """No repeat does, nor the recovery from a change that did not."""
        if alarm.id in self._seen:
            return False
        self._seen[alarm.id], subject = None, alarm.subject
        if len(self._seen) > _REMEMBERED:
            del self._seen[next(iter(self._seen))]
        if not alarm.is_change:
            was_mild = subject in self._mild
            self._mild.discard(subject)
            return bool(self.standing.pop(subject, None)) or not was_mild
        severity = alarm.fields["severity"]
        if severity is not None and severity < self._min_severity and not subject.is_silence:
            self._mild.add(subject)
            return False
        self.standing[subject] = alarm
        return True
