"""Where `detect` gets its profiles: a saved file, reference files, or each stream's first rows."""

from collections.abc import Sequence
from itertools import chain

from nncusum_stream.calibration.accepted import refitted
from nncusum_stream.calibration.calibrator import Calibrator, merged_warnings
from nncusum_stream.calibration.new_keys import rows_to_learn, sampled
from nncusum_stream.cli.inputs import by_key, vectors, watched
from nncusum_stream.cli.terminal import progress_bar, say
from nncusum_stream.formats.exports.parts import LocatedRow
from nncusum_stream.service.profiles.profile_set import ProfileSet
from nncusum_stream.service.settings import Service

_OWN_ROWS = Service.model_fields["min_reference"].default  # give a key a profile of its own


def calibrated(calibrator: Calibrator, files: Sequence[Sequence[LocatedRow]]) -> ProfileSet:
    """As a worker does it: one profile of all the rows, and one for each key that has enough."""
    stretches = by_key(files)
    every = list(chain(*stretches.values()))
    layout, notes = calibrator.layout(every)
    vectors(layout, watched(layout, chain(*files)))
    keys = [key for key, own in stretches.items() if key and sum(map(len, own)) >= _OWN_ROWS]
    keys, own = keys if len(stretches) > 1 else [], {}
    with progress_bar("Calibrating") as show:
        shared = calibrator.profile(layout, every, notes, show, is_one_source=len(stretches) == 1)
        warnings: dict[str, Sequence[str]] = {}
        for done, key in enumerate(keys):
            show(done / len(keys))
            try:
                own[key] = calibrator.profile(layout, stretches[key])
            except ValueError as error:
                warnings[key] = [f"it uses the shared profile: {error}"]
            else:
                warnings[key] = own[key].warnings
    kind = "dependent" if shared.dependent else "independent"
    size = f"{shared.rows:,} {kind} rows of {len(shared.names)} features"
    if len(stretches) > 1:
        size = f"{shared.rows:,} rows of {len(shared.names)} features"
        size += f"; {len(own):,} of {len(stretches):,} keys have enough for a profile of their own"
    whose = f" of key {files[0][0].key}" if len(stretches) == 1 and files[0][0].key else ""
    say(f"Reference{whose}: {size}. One false alarm per {shared.arl:,.0f} observations.")
    for note in merged_warnings(notes, shared, warnings):
        say(f"  note: {note}")
    return ProfileSet(layout, shared, own)


class Learning:
    """The first rows of the streams that have not had enough of them yet."""

    def __init__(self, calibrator: Calibrator, wanted: int, beside: ProfileSet | None) -> None:
        """`beside` a reference, it is for the keys that that lacks, if those it has differ."""
        self._calibrator, self._beside = calibrator, beside
        own = beside.own if beside else {}
        self.wanted = wanted or rows_to_learn([own[key] for key in sampled(sorted(own))])
        self._rows: dict[str | None, list[LocatedRow]] = {}

    def take(self, placed: LocatedRow) -> ProfileSet | None:
        """The stream's profile, with the last row that it needs."""
        self._rows.setdefault(placed.key, []).append(placed)
        if len(self._rows[placed.key]) < self.wanted:
            return None
        rows = self._rows.pop(placed.key)
        if not self._beside:
            return calibrated(self._calibrator, [rows])
        layout, like, _ = self._beside
        say(f"Key {placed.key} is new, and has learned from its first {len(rows):,} rows.")
        return ProfileSet(layout, refitted(like, layout.table([row for _, row, _ in rows])), {})

    def finish(self, any_done: bool) -> None:
        if self._rows and not any_done and self._beside:
            raise ValueError(
                f"no key is in the reference, or has the {self.wanted:,} rows to learn"
            )
        if self._rows and not any_done:
            most = max(map(len, self._rows.values()))
            whose = "the file" if None in self._rows else "the largest key"
            raise ValueError(f"--learn-first is too large: {whose} has {most} rows")
        if self._rows:
            keys = ", ".join(map(str, self._rows))
            say(f"Too few rows to learn from, so not watched: {keys:.300}")
