"""These limits on one decoded record are shared by several formats."""

from nncusum_stream.tabular.cells import RecordError
from nncusum_stream.tabular.rows import MAX_VALUES

MAX_DECODED_BYTES = 400e6  # bounds the memory that an Avro or Protobuf value may expand to


def check_value_count(count: int) -> None:
    if count > MAX_VALUES:
        raise RecordError("limit", f"more than {MAX_VALUES:,} values in one record")
