"""Where `detect` gets its profiles: a saved file, reference files, or each stream's first rows."""

from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from nncusum_stream.cli.arguments import Detect
from nncusum_stream.cli.inputs import by_key, vectors, watched
from nncusum_stream.cli.terminal import progress_bar, say
from nncusum_stream.formats.exports.parts import Placed
from nncusum_stream.formats.reference import Calibrator, merged_warnings
from nncusum_stream.service.profiles.saved import Saved
from nncusum_stream.service.settings import Detection, Service, flag

_OWN_ROWS = Service.model_fields["min_reference"].default  # give a key a profile of its own


def loaded(settings: Detect, calibrator: Calibrator) -> Saved:
    fixed = set(Detection.model_fields) - {"seed", "network"}
    if given := sorted(fixed & settings.model_fields_set):
        raise ValueError(
            f"{flag(given[0])} is fixed in a saved profile; calibrate again to change it"
        )
    saved = Saved.from_bytes(Path(settings.profile or "").read_bytes(), calibrator.recipe.network)
    if saved.own and not settings.keyed:
        raise ValueError("this profile was made by key: give the same --key-field or --stream-by")
    return saved


def calibrated(calibrator: Calibrator, files: Sequence[Sequence[Placed]]) -> Saved:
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
    return Saved(layout, shared, own)


class Learning:
    """The first rows of the streams that have not had enough of them yet."""

    def __init__(self, calibrator: Calibrator, wanted: int) -> None:
        self._calibrator, self._wanted = calibrator, wanted
        self._rows: dict[str | None, list[Placed]] = {}

    def take(self, placed: Placed) -> Saved | None:
        """The stream's profile, with the last row that it needs."""
        self._rows.setdefault(placed.key, []).append(placed)
        if len(self._rows[placed.key]) < self._wanted:
            return None
        return calibrated(self._calibrator, [self._rows.pop(placed.key)])

    def finish(self, any_done: bool) -> None:
        if self._rows and not any_done:
            most = max(map(len, self._rows.values()))
            whose = "the file" if None in self._rows else "the largest key"
            raise ValueError(f"--learn-first is too large: {whose} has {most} rows")
        if self._rows:
            keys = ", ".join(map(str, self._rows))
            say(f"Too few rows to learn from, so not watched: {keys:.300}")
