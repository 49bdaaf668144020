"""The store keeps its guarantees on a real Redis server."""

import pytest
from redis.crc import key_slot

from nncusum_stream.serde.envelope import DamagedError
from nncusum_stream.store.checkpoint_records import PartitionCheckpoint, StreamSummary
from nncusum_stream.store.checkpoints import FencedError, StoredStream, StreamUpdate
from nncusum_stream.store.pool import PoolAddition, PoolEntry, Position


def save(store, offset, key, *parts):
    update = StreamUpdate(StreamSummary(offset), *parts)
    store.save(PartitionCheckpoint("topic id", offset, "key"), {key: update})


def test_a_later_claim_fences_out_every_write_of_an_earlier_one(rig):
    old, new = rig.checkpoints(), rig.checkpoints()
    old.claim()
    old.record_replay_end(5)
    assert new.claim() == 5
    save(new, 9, "a", b"new")
    for write in lambda: save(old, 5, "a", b"old"), lambda: old.record_replay_end(6), old.verify:
        with pytest.raises(FencedError):
            write()
    assert (new.load_checkpoint().offset, new.load_stream("a")) == (
        9,
        StoredStream(b"new", journal=[]),
    )


def test_redelivered_reference_rows_count_once(rig):
    entries = [("a}{b", PoolEntry("", [float(i)])) for i in range(3)]
    move = None, Position("topic id", 3)
    addition = PoolAddition(entries, shape=1)
    assert rig.pool.append(0, move, addition, 100, 10)
    assert not rig.pool.append(0, move, addition, 100, 10)
    assert rig.pool.segment_rows() == rig.pool.segment_rows("a}{b") == [[[0.0], [1.0], [2.0]]]
    assert len({key_slot(key) for key in rig.redis.scan_iter(f"{rig.name}:*")}) == 1


@pytest.mark.parametrize(
    "field", ["format", "added", "added_at", "shape", "position:0", "versions"]
)
def test_a_damaged_pool_says_how_to_have_it_rebuilt(rig, field):
    rig.redis.hset(rig.pool.metadata_key, field, b"\xffjunk")
    with pytest.raises(DamagedError, match="delete the keys"):
        rig.pool.info(), rig.pool.position(0), rig.profiles.next_version()


def test_a_partitions_keys_share_a_cluster_slot(rig):
    store = rig.checkpoints(3)
    store.claim()
    save(store, 1, "{x}", b"state", b"profile")
    keys = list(rig.redis.scan_iter(f"{rig.name}:*"))
    assert (len(keys), len(set(map(key_slot, keys)))) == (3, 1)
