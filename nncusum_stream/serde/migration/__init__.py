"""This package alone knows earlier storage formats, and upgrades their values as they are read.

Format 1 is that of release 0.1.0, and format 2 that of 0.2.0. Values are upgraded one format at a
time, as plain trees of dictionaries, lists and arrays. Names and sizes are written out here, since
they are facts of a format and must not follow the code.
"""

import hashlib
from typing import NamedTuple

import msgspec
import numpy as np

from nncusum_stream.serde.migration import format_1, format_2
from nncusum_stream.serde.migration.context import MigrationContext as MigrationContext
from nncusum_stream.serde.migration.context import Tree

# A MessagePack map of two or three entries begins so, and a safetensors body does not.
_MESSAGEPACK_MAP = b"\x82", b"\x83"


def has_checksum_of_body_alone(version: int) -> bool:
    return version in (1, 2)


class WrappedProfile(NamedTuple):
    """The commands of formats 1 and 2 saved a profile inside a MessagePack map, with extras."""

    profile: bytes
    additions: Tree  # the extras, as entries of the profile's tree


def wrapped_profile(version: int, body: bytes) -> WrappedProfile | None:
    """Return the parts of a wrapped profile, or None if the body is anything else."""
    if version > 2 or not body.startswith(_MESSAGEPACK_MAP):
        return None
    saved = msgspec.msgpack.decode(body)
    by_key = {key: np.frombuffer(data, np.uint8) for key, data in saved.get("own", {}).items()}
    return WrappedProfile(saved["profile"], {"layout": _layout(saved["layout"]), "by_key": by_key})


def upgraded_record(record_type: str, version: int, body: bytes) -> bytes:
    """Upgrade the MessagePack of a value in Redis. Fields not added here take their defaults."""
    if record_type not in ("partition", "version", "stream"):
        return body
    record = msgspec.msgpack.decode(body)
    if record_type == "partition":
        record.setdefault("literal", True)
    elif record_type == "version":
        record.setdefault("format", version)
        record["layout"] = _layout(record["layout"])
    else:
        timestamps = record.get("timestamps", [])
        record["timestamps"] = [None] * (len(record["learning"]) - len(timestamps)) + timestamps
    return msgspec.msgpack.encode(record)


def upgraded_tree(
    what: str, version: int, tree: Tree, data: bytes, context: MigrationContext | None
) -> Tree:
    """Upgrade a tree that was unpacked from `data`. Profiles and detectors need a `context`."""
    if what == "alternatives":
        format_2.upgrade_pending_events(tree)
    if context is None:
        return tree
    if what == "profile":
        if version == 1:
            tree = format_1.upgraded_profile(tree)
        return format_2.upgraded_profile(tree, hashlib.sha256(data).hexdigest()[:16], context)
    if version == 1:
        tree = format_1.upgraded_detector(tree, context)
    return format_2.upgraded_detector(tree, context)


def _layout(old: Tree) -> Tree:
    """Upgrade a layout. Format 1 recognised no producer, so its pipelines keep plain-JSON mode."""
    added: Tree = {"dated": False, "day_first": False, "grouped": [], "literal": True}
    return {**added, "units": {}, "labels": {}, "series": {}, "drops_repeats": False, **old}
