"""Record batches come out as they went in, within a bound."""

import pytest
from aiokafka.record.memory_records import MemoryRecords
from hypothesis import given
from hypothesis import strategies as st
from kafka.record.memory_records import MemoryRecordsBuilder

from nncusum_stream.formats import batches

CODECS = range(5)


def batch(codec, records, magic=2):
    builder = MemoryRecordsBuilder(magic, codec, 1 << 30)
    for key, value, headers in records:
        builder.append(1, key, value, headers)
    builder.close()
    return bytes(builder.buffer())


def parsed(data):
    records, fetched = [], MemoryRecords(data)
    while record_batch := fetched.next_batch():
        assert record_batch.validate_crc()
        records += [(record.key, record.value, record.headers) for record in record_batch]
    return records


_BYTES = st.none() | st.binary(max_size=5).map(lambda data: 40 * data)
_RECORDS = st.lists(st.tuples(_BYTES, _BYTES, st.lists(st.tuples(st.text(), _BYTES))), min_size=1)


@given(st.sampled_from(CODECS), _RECORDS, st.integers(0, 60))
def test_any_records_survive_beside_a_batch_that_is_cut_short(codec, records, cut):
    data = batch(codec, records)
    assert parsed(batches.decompress_batches(2 * data + data[:cut], 1 << 20)[0]) == 2 * records
    assert parsed(batches.decompress_batches(2 * data, 1)[0]) == records


@given(_RECORDS)
def test_a_stray_byte_in_a_headers_name_changes_nothing_else(records):
    data = batch(0, [(None, None, [("stray~", b"")]), *records]).replace(b"stray~", b"stray\xff", 1)
    header = batches._header_of(data)
    data = batches._build_batch(header, data[batches._HEADER.size :])
    assert parsed(batches.decompress_batches(data, 1)[0]) == [
        (None, None, [("stray?", b"")]),
        *records,
    ]


@pytest.mark.parametrize("codec", CODECS[1:])
def test_a_batch_that_unpacks_too_far_is_one_record_that_holds_it(codec, monkeypatch):
    monkeypatch.setattr(batches, "MAX_BATCH_BYTES", 100_000)
    data = batch(codec, [(None, bytes(60_000), [])] * 2)
    [(_, value, [(_, message)])] = parsed(batches.decompress_batches(data, 1)[0])
    assert (
        value == data
        and message == b"the batch of offsets 0 to 1 unpacks to more than 100,000 bytes"
    )


@given(st.sampled_from(CODECS), st.integers(0, 99), st.binary(min_size=1, max_size=4))
def test_damage_is_left_for_the_client_to_refuse(codec, at, junk):
    data = batch(codec, [(b"k", b"v" * 99, [("h", b"")])])
    damaged = data[:at] + junk + data[at + len(junk) :]
    assert len(batches.decompress_batches(damaged, 1 << 20)[0]) < 1000


@pytest.mark.parametrize(("magic", "codec"), [(0, 1), (0, 2), (1, 1), (1, 2), (1, 3)])
def test_a_batch_of_an_old_format_has_the_same_bound(magic, codec, monkeypatch):
    records = [(b"key", bytes(60_000), [])] * 2
    data = batch(codec, records, magic)
    assert parsed(batches.decompress_batches(2 * data, 200_000)[0]) == 2 * records
    assert parsed(batches.decompress_batches(2 * data, 100_000)[0]) == records
    monkeypatch.setattr(batches, "MAX_BATCH_BYTES", 100_000)
    [(_, value, [(_, message)])] = parsed(batches.decompress_batches(data, 1)[0])
    assert value == data and message.endswith(b"unpacks to more than 100,000 bytes")
