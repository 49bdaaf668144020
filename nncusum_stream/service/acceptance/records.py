"""Acceptances and resets as records of the reference topic, from which a wiped Redis is rebuilt."""

from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from nncusum_stream.formats.records import Record
from nncusum_stream.serde.envelope import NewerFormatError, StorageError
from nncusum_stream.store.accepted import Acceptance, AcceptedRows
from nncusum_stream.store.pool import PoolReset
from nncusum_stream.store.values import dump, load
from nncusum_stream.tabular.cells import RecordError

ACCEPTED_HEADER = "nncusum.accepted"  # its value says what the record holds
STATE_ROWS, POOL_ROWS, DECISION, RESET = b"state", b"pool", b"decision", b"reset"

_PART_BYTES = 400_000  # by judgement: well within a broker's usual limit of 1 MB


def parts_of(id: str, stream: str, rows: Iterable[tuple[Any, int | None]]) -> Iterator[bytes]:
    """Each row comes with its record's timestamp."""
    part, size = AcceptedRows(id, stream, 0, [], []), 0
    for row, timestamp in rows:
        if (size := size + len(msgspec.msgpack.encode(row))) > _PART_BYTES and part.rows:
            yield dump(part)
            part, size = AcceptedRows(id, stream, part.number + 1, [], []), 0
        part.rows.append(row)
        part.timestamps.append(timestamp)
    yield dump(part)


def accepted_in(record: Record) -> tuple[bytes, AcceptedRows | Acceptance | PoolReset] | None:
    """What it holds. None for a record of any other kind. Raises `RecordError`."""
    if not (kind := dict(record.headers or ()).get(ACCEPTED_HEADER)):
        return None
    try:
        if kind == DECISION:
            return kind, load(Acceptance, "acceptance", record.value or b"")
        if kind == RESET:
            return kind, load(PoolReset, "reset", record.value or b"")
        return kind, load(AcceptedRows, "acceptance", record.value or b"")
    except NewerFormatError:
        raise
    except StorageError as error:
        raise RecordError("syntax", str(error)) from None
