"""These tests cover the conditions under which a worker calibrates, with the stores mocked."""

from unittest.mock import Mock

import pytest

from nncusum_stream.serde.envelope import FORMAT
from nncusum_stream.service.profiles.scheduler import CalibrationScheduler
from nncusum_stream.service.settings import Settings
from nncusum_stream.store.pool import PoolInfo
from nncusum_stream.store.profiles import VersionInfo

STARTED = 1000  # when the worker started
LATER = STARTED + 100


def pool_info(rows=500, rows_added=500, idle_seconds=60, now=LATER):
    return PoolInfo(rows, rows_added, idle_seconds, now, None, False)


def version(created=LATER - 50, arl=1_000_000, **fields):
    settings = {"arl": arl, "stream_by": "partition"}
    return VersionInfo(1, "digest", created, 500, settings, {}, 500, 2, False, 0, [], **fields)


def scheduler(pool, latest, damaged=False, **settings):
    settings = {"quiet_seconds": 5, "recalibrate_seconds": 30, "pool_size": 1000} | settings
    context = Mock(settings=Settings(**settings))
    context.pool.unused_counts.return_value = {}
    context.profiles.latest.return_value = latest
    context.profiles.is_damaged.return_value = damaged
    context.pool.info.return_value = pool_info(now=STARTED)
    result = CalibrationScheduler(context, None)
    context.pool.info.return_value = pool
    return result


CASES = {
    "too few rows": (pool_info(rows=199), None, None),
    "still filling": (pool_info(idle_seconds=1), None, None),
    "quiet": (pool_info(), None, "there is no profile yet"),
    "full, with rows still coming": (pool_info(rows=1000, idle_seconds=0), None, None),
    "up to date": (pool_info(), version(), None),
    "new rows": (pool_info(rows_added=600), version(), "more reference data has come"),
    "new rows, still filling": (pool_info(rows_added=600, idle_seconds=1), version(), None),
    "new rows, recent version": (pool_info(rows_added=600), version(LATER - 29), None),
    "pending keys": (
        pool_info(),
        version(pending_count=3),
        "some keys' profiles are yet to be made",
    ),
    "older settings": (pool_info(), version(STARTED - 1, 500), "the settings changed: arl"),
    "a newer worker's settings": (pool_info(), version(arl=500), None),
    "a newer worker's file": (pool_info(rows_added=600), version(is_from_file=True), None),
    "old format": (pool_info(), version(format=FORMAT - 1), "an earlier release made the profile"),
}


@pytest.mark.parametrize(("pool", "latest", "reason"), CASES.values(), ids=CASES)
def test_the_reason_to_calibrate(pool, latest, reason):
    assert scheduler(pool, latest)._reason() == reason


def test_a_reference_that_never_goes_quiet_is_calibrated_a_while_after_the_pool_is_full():
    waiting, reasons = scheduler(None, None), []
    for seconds, rows in (0, 500), (100, 1000), (129, 1000), (130, 1000):
        waiting._context.pool.info.return_value = pool_info(rows, rows, 0, LATER + seconds)
        reasons.append(waiting._reason())
    assert reasons == [None, None, None, "there is no profile yet"]


def test_a_damaged_profile_is_replaced_without_waiting_for_a_quiet_pool():
    assert "damaged" in scheduler(pool_info(idle_seconds=0), version(), damaged=True)._reason()


def test_an_old_format_is_kept_where_detectors_adapt():
    latest = version(format=FORMAT - 1)
    assert scheduler(pool_info(), latest, adapt=400)._reason() is None


@pytest.mark.parametrize(
    ("rows_added", "seconds", "is_retried"), [(500, 60, False), (501, 9, False), (501, 10, True)]
)
def test_a_failed_calibration_is_retried_only_later_and_with_new_rows(
    rows_added, seconds, is_retried
):
    failed = scheduler(pool_info(rows_added=rows_added, now=LATER + seconds), None)
    failed._failed_pool = pool_info()
    assert bool(failed._reason()) == is_retried
