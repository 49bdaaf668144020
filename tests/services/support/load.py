"""A producer that keeps sending observations, whatever happens to the services meanwhile."""

import itertools
import json
import threading
import time
from contextlib import suppress
from functools import partial

import confluent_kafka
from redis import RedisError
from redis.exceptions import RedisClusterException

from tests.services.support.rig import eventful_rows, until

RESUMES_WITHIN = 60  # seconds
_ROWS_PER_STEP = 10  # rows for each partition


class Load:
    """A Load sends rows on a thread, and notes in the rig each one that the broker acknowledges."""

    def __init__(self, rig, partitions, steps_a_second=6):
        self._pause = 1 / steps_a_second
        self._rig = rig
        self._partitions = range(partitions)
        self._stopping = threading.Event()
        options = {"enable.idempotence": True, "log_level": 0}
        self._producer = confluent_kafka.Producer(
            {"bootstrap.servers": rig.services.broker, **options}
        )
        self._thread = threading.Thread(target=self._run)
        self._faults = []
        rig.sent, rig.ends = (
            {n: [] for n in self._partitions},
            dict.fromkeys(self._partitions, 0),
        )

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        assert self._producer.flush(60) == 0 and not self._faults

    def wait_for_progress(self):
        """Wait until each checkpoint has records sent after this call. Return the seconds taken."""
        started, ends = time.monotonic(), dict(self._rig.ends)

        def has_passed():
            with suppress(RedisError, RedisClusterException):
                return all(
                    self._rig.offset(n) > end + 2 * _ROWS_PER_STEP for n, end in ends.items()
                )

        until(has_passed, RESUMES_WITHIN, "work to resume")
        return time.monotonic() - started

    def _run(self):
        topic = self._rig.topics["observations"]
        for seed in itertools.count(1, len(self._partitions)):
            tables = [
                eventful_rows(4000, seed + n).reshape(-1, _ROWS_PER_STEP, 4)
                for n in self._partitions
            ]
            for step in zip(*tables, strict=True):
                for number, rows in enumerate(step):
                    for row in rows:
                        value, note = json.dumps(row.tolist()), partial(self._note, row)
                        self._producer.produce(topic, value, partition=number, on_delivery=note)
                self._producer.poll(0)
                if self._stopping.wait(self._pause):
                    return

    def _note(self, row, fault, record):
        if fault or record.offset() is None:
            self._faults.append(fault or "no offset")
        else:
            self._rig.sent[record.partition()].append((record.offset(), row))
            self._rig.ends[record.partition()] = record.offset() + 1
