"""Making a version's profiles: from the pool, or from a file that `detect` saved."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import msgspec

from nncusum_stream.calibration.calibrator import merged_warnings
from nncusum_stream.calibration.new_keys import rows_to_learn, sampled
from nncusum_stream.detection.api.profile import Profile
from nncusum_stream.detection.scorers.interface import Progress
from nncusum_stream.service.context import Context
from nncusum_stream.service.profiles.profile_set import ProfileSet
from nncusum_stream.store.pool import PoolEntry, PoolInfo
from nncusum_stream.store.profiles import PROMISE, VersionInfo
from nncusum_stream.tabular.layout import Layout


class VersionDraft(NamedTuple):
    version_info: VersionInfo
    profiles: dict[str | None, bytes]  # None is for the shared one


class VersionBuilder:
    """One version, from the pool."""

    def __init__(self, context: Context, progress: Progress) -> None:
        self._context, self._progress = context, progress
        self._notes: Sequence[str] = ()
        self._warnings: dict[str, Sequence[str]] = {}

    def begin(self, number: int, facts: PoolInfo, settings: dict[str, Any]) -> VersionDraft:
        """With the shared profile, and a few keys' own. The other keys' are promised."""
        context, pool = self._context, self._context.pool
        stretches = pool.entries()
        rows = [[entry.row for entry in stretch] for stretch in stretches]
        record_keys = [entry.record_key for stretch in stretches[:1] for entry in stretch]
        layout, self._notes = context.calibrator.layout(rows, facts.literal, record_keys)
        keys = pool.keys() if context.settings.keyed else []
        shared = self._profile(layout, stretches, self._notes, is_one_source=not keys)
        keys = [key for key in keys if pool.count(key) >= context.settings.min_reference]
        tried = {key: self.own(layout, key) for key in sampled(keys)}
        own = {key: profile for key, profile in tried.items() if profile}
        promises = [key for key in keys if key not in tried]
        warnings = merged_warnings(self._notes, shared, self._warnings)
        saved = ProfileSet(layout, shared, own)
        return _draft(context, number, saved, facts.added, settings, warnings, promises)

    def resume(self, version_info: VersionInfo) -> None:
        """What another worker began."""
        self._notes = version_info.warnings

    def own(self, layout: Layout, key: str) -> Profile | None:
        try:
            if not (entries := self._context.pool.entries(key)):
                raise ValueError("its reference rows are gone")
            profile = self._profile(layout, entries)
        except ValueError as error:
            self._warnings[key] = [f"it has no profile of its own: {error}"]
            return None
        self._warnings[key] = profile.warnings
        return profile

    def after(
        self, version_info: VersionInfo, made: Mapping[str, bytes | None], of: int
    ) -> VersionInfo:
        """The edition, once these are settled `of` so many open promises."""
        promised = of - len(made)
        keys = version_info.keys - sum(data is None for data in made.values())
        warnings = (
            version_info.warnings
            if promised
            else merged_warnings(self._notes, None, self._warnings)
        )
        return msgspec.structs.replace(
            version_info, promised=promised, keys=keys, warnings=warnings
        )

    def _profile(
        self,
        layout: Layout,
        stretches: list[list[PoolEntry]],
        notes: Sequence[str] = (),
        is_one_source: bool = True,
    ) -> Profile:
        rows = [[entry.row for entry in stretch] for stretch in stretches]
        timestamps = [[entry.timestamp for entry in stretch] for stretch in stretches]
        return self._context.calibrator.profile(
            layout, rows, notes, self._progress, timestamps, is_one_source
        )


def draft_from_file(context: Context, saved: ProfileSet, settings: dict[str, Any]) -> VersionDraft:
    """It has no number yet."""
    shared = saved.profile
    settings = settings | {"method": shared.method, "arl": shared.arl}
    warnings = merged_warnings((), shared, {key: own.warnings for key, own in saved.own.items()})
    version_info, profiles = _draft(context, 0, saved, 0, settings, warnings, ())
    return VersionDraft(msgspec.structs.replace(version_info, is_from_file=True), profiles)


def _draft(
    context: Context,
    number: int,
    saved: ProfileSet,
    added: int,
    settings: dict[str, Any],
    warnings: list[str],
    promises: Sequence[str],
) -> VersionDraft:
    profiles: dict[str | None, bytes] = {None: saved.profile.to_bytes()}
    profiles |= {key: profile.to_bytes() for key, profile in saved.own.items()}
    digest = hashlib.sha256(b"".join(profiles.values()) + b"%d" % added * bool(promises))
    version_info = VersionInfo(
        version=number,
        digest=digest.hexdigest()[:16],
        created=context.pool.facts().now,
        added=added,
        settings=settings,
        layout=saved.layout.stored(),
        rows=saved.profile.rows,
        features=len(saved.profile.names),
        dependent=saved.profile.dependent,
        keys=len(saved.own) + len(promises),
        warnings=warnings,
        promised=len(promises),
        new_key_rows=rows_to_learn([saved.own[key] for key in sampled(sorted(saved.own))]),
    )
    return VersionDraft(version_info, profiles | dict.fromkeys(promises, PROMISE))
