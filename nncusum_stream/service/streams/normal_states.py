"""What one stream is judged by: a version of the reference, and its accepted states."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec

from nncusum_stream.calibration.accepted import accepted_profile
from nncusum_stream.calibration.calibrator import are_paced
from nncusum_stream.detection.api.profile import Profile, model_of
from nncusum_stream.serde.envelope import DamagedError, UnreadableError
from nncusum_stream.serde.schema import stored_names
from nncusum_stream.service.context import Context
from nncusum_stream.service.profiles.profile_set import ProfileSet
from nncusum_stream.service.profiles.versions import Version
from nncusum_stream.store.accepted import Acceptance
from nncusum_stream.store.values import dump, load

log = logging.getLogger(__name__)


class NormalStates(NamedTuple):
    version: Version | None  # None under --learn-first
    accepted: Sequence[Acceptance] = ()


class _AcceptedProfiles(msgspec.Struct, rename=stored_names("accepted-profiles")):
    base: str  # the digest of the profile that they were made beside
    profiles: dict[str, bytes]  # by acceptance


def accepted_profiles(
    context: Context, decisions: Sequence[Acceptance], base: ProfileSet, stored: bytes | None
) -> tuple[dict[str, Profile], bytes | None]:
    """By acceptance, and what to store if that is no longer what was `stored`. It may calibrate."""
    if not decisions:
        return {}, None
    digest, network = model_of(base.profile).digest, context.calibrator.parameters.network
    before = None
    with suppress(DamagedError):  # they are then calibrated again
        before = load(_AcceptedProfiles, "accepted state", stored) if stored else None
    known = before.profiles if before and before.base == digest else {}
    now = _AcceptedProfiles(digest, {})
    for decision in decisions:
        try:
            now.profiles[decision.id] = known.get(decision.id) or _fit(context, decision, base)
        except UnreadableError:
            raise
        except ValueError as error:
            log.error("A state that was accepted for %s cannot be used: %s", decision.stream, error)
    profiles = {id: Profile.from_bytes(data, network=network) for id, data in now.profiles.items()}
    return profiles, None if now == before else dump(now)


def _fit(context: Context, decision: Acceptance, base: ProfileSet) -> bytes:
    context.health.still_busy("observations")
    parts, layout = context.accepted.parts(decision), base.layout
    rows = [row for part in parts for row in part.rows]
    timestamps = [timestamp for part in parts for timestamp in part.timestamps]
    table = layout.table(rows, timestamps if are_paced([timestamps]) else ())
    return accepted_profile(base.profile, table).to_bytes()
