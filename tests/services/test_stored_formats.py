"""Values that a release stored must open in every later one. Never make these files again."""

import gzip

import msgspec
import pytest

from nncusum_stream import Profile
from nncusum_stream.detection.methods import METHODS
from tests.services.rig import ROOT, eventful_rows, normal_rows, until


def stored(name):
    data = (ROOT / f"tests/fixtures/format-1/{name}.msgpack.gz").read_bytes()
    return msgspec.msgpack.decode(gzip.decompress(data))


@pytest.mark.parametrize("name", [*METHODS, "dependent"])
def test_a_stored_detector_goes_on(name):
    """Each had read 233 of `eventful_rows`."""
    profile, detector, changed = stored("library")[name]
    detector = Profile.from_bytes(profile).restore(detector)
    assert (detector.count, detector.changed) == (233, changed)
    rows = normal_rows(3800, 1)
    rows[3200:] += 8
    detector.update(rows[:3200])
    assert "change" in [event.kind for event in detector.update(rows[3200:])]
    assert detector.changed


def test_a_worker_goes_on_from_a_stored_pool_profile_and_checkpoint(rig):
    """The key `pump` had its own reference, and had read 233 of `eventful_rows`."""
    for key, value in stored("redis").items():
        if isinstance(value, dict):
            rig.redis.hset(rig.name + key, mapping=value)
        else:
            (rig.redis.sadd if key.endswith(":keys") else rig.redis.rpush)(rig.name + key, *value)
    rig.create_topics()
    rig.produce(eventful_rows(400)[233:].tolist(), keys=[b"pump"] * 167)
    worker = rig.worker("--stream-by", "key")
    until(lambda: rig.checkpoints().summaries()["pump"].count == 400)
    [alarm] = rig.alarms()
    assert (alarm["kind"], alarm["reference_version"]) == ("recovery", 1)
    assert rig.pool.stretches("pump") == [normal_rows(400).tolist()]
    assert "afresh" not in worker.log and "Calibrating" not in worker.log
