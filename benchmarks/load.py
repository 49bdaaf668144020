"""A real Apache Kafka and redis-server, and a quick way to fill them."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from pathlib import Path

import confluent_kafka
import msgspec
import numpy as np

from tests.services.support.rig import Rig, normal_rows
from tests.services.support.servers import real_services


@contextmanager
def services() -> Iterator[object]:
    with tempfile.TemporaryDirectory() as folder, real_services(Path(folder), False) as running:
        yield running


@contextmanager
def pipeline(running: object, partitions: int, width: int, reference: int = 5000) -> Iterator[Rig]:
    """With the worker's default checkpoints, and an ARL that keeps it quiet."""
    rig = Rig(running)
    del rig.env["NNCUSUM_CHECKPOINT_SECONDS"]
    rig.env |= {"NNCUSUM_MIN_REFERENCE": str(max(reference, 400)), "NNCUSUM_ARL": "1e9"}
    rig.create_topics(partitions)
    if reference:
        rig.produce(normal_rows(reference, 0, width).tolist(), "reference")
    try:
        yield rig
    finally:
        with redirect_stdout(StringIO()):
            rig.close()


def encoded(rows: np.ndarray) -> list[bytes]:
    return [msgspec.json.encode(row) for row in rows.round(4).tolist()]


def producer(rig: Rig, linger_ms: int = 20) -> confluent_kafka.Producer:
    return confluent_kafka.Producer(
        {"bootstrap.servers": rig.services.broker, "linger.ms": linger_ms}
    )


def fill(rig: Rig, count: int, width: int, partitions: int, seed: int = 1) -> None:
    """Normal rows, dealt out to the partitions."""
    sender, rng = producer(rig), np.random.default_rng(seed)
    for first in range(0, count, 20_000):
        for index, value in enumerate(
            encoded(rng.normal(size=(min(20_000, count - first), width))), first
        ):
            sender.produce(rig.topics["observations"], value, partition=index % partitions)
            rig.ends[index % partitions] = rig.ends.get(index % partitions, 0) + 1
        sender.flush()
