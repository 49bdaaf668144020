"""What many small streams cost, each beside its plain case, on independent and dependent rows."""

import argparse
import math
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product

import msgspec
import numpy as np
import psutil
from scipy.signal import lfilter

from benchmarks.load import pipeline, producer, services
from benchmarks.worker import cpu
from nncusum_stream import calibrate
from nncusum_stream.service.settings import Service
from tests.services.support.rig import Rig, Worker, until

WIDTH, TURNS = 10, 3
CHECKPOINTED_KEYS = 1000  # the bytes of each do not depend on how many there are
KINDS = {"independent": 0.0, "dependent": 0.8}  # how much of a row is carried to the next
AMPLE_MB = 8000  # a --detector-memory that holds every detector
DEFAULT_MB = Service.model_fields["detector_memory"].default
NAMES = [f"f{j}" for j in range(WIDTH)]

Encoder = Callable[[int, int, list[float]], bytes]  # from a key, a round and a row


def rows_of(carried: float, rounds: int, keys: int = 1, seed: int = 0) -> np.ndarray:
    """(rounds, keys, features), well under way."""
    noise = np.random.default_rng(seed).normal(size=(rounds + 30, keys, WIDTH))
    return lfilter([1], [1, -carried], noise, axis=0)[30:].round(4)


def wide(key: int, turn: int, row: list[float]) -> bytes:
    return msgspec.json.encode(dict(zip(NAMES, row, strict=True)))


def telegraf(key: int, turn: int, row: list[float]) -> bytes:
    fields, tags = dict(zip(NAMES, row, strict=True)), {"host": str(key)}
    about = {"name": "m", "tags": tags, "timestamp": 1_700_000_000 + 10 * turn}
    return msgspec.json.encode({"fields": fields, **about})


def influx(key: int, turn: int, row: list[float]) -> bytes:
    fields = ",".join(f"{name}={value}" for name, value in zip(NAMES, row, strict=True))
    return f"m,host={key} {fields} {1_700_000_000 + 10 * turn}000000000".encode()


def send(
    rig: Rig,
    rows: np.ndarray,
    first: int = 0,
    encode: Encoder = wide,
    parts: int = 1,
    rate: float = math.inf,
) -> None:
    """A row to a record, round by round, at most `rate` a second."""
    sender, topic, due = producer(rig), rig.topics["observations"], time.monotonic()
    for turn, of_keys in enumerate(rows, first):
        for key, row in enumerate(of_keys.tolist()):
            due += 1 / rate
            if (early := due - time.monotonic()) > 0:
                time.sleep(early)
            if len(sender) > 50_000:
                sender.flush()
            sender.produce(topic, encode(key, turn, row), str(key), key % parts)
            rig.ends[key % parts] = rig.ends.get(key % parts, 0) + 1
    sender.flush()


@contextmanager
def started(
    running, carried: float, encode: Encoder = wide, parts=1, workers=1, memory=AMPLE_MB
) -> Iterator[Rig]:
    with pipeline(running, parts, WIDTH, reference=0) as rig:
        rows = enumerate(rows_of(carried, 5010)[:, 0].tolist())
        values = [encode(-1, turn, row) for turn, row in rows]
        rig.produce(values, "reference", keys=[b"-1"] * len(values))  # a key that never sends
        arguments = "--stream-by", "key", "--min-reference", 5000, "--session-timeout", 60
        for _ in range(workers):
            rig.worker(*arguments, "--max-keys", 100_000, "--detector-memory", memory)
        until(lambda: all(worker.metric("reference_version") for worker in rig.workers))
        try:
            yield rig
        finally:
            for worker in rig.workers:
                worker.kill()
            rig.redis.flushall()


def through_backlog(rig: Rig, rows: np.ndarray, encode: Encoder = wide, parts=1) -> float:
    """Microseconds of CPU per record, with checkpoints, after the first round."""
    send(rig, rows[:1], 0, encode, parts)
    rig.settle(1200)
    for worker in rig.workers:
        worker.signal(signal.SIGSTOP)
    send(rig, rows[1:], 1, encode, parts)
    before = sum(map(cpu, rig.workers))
    for worker in rig.workers:
        worker.signal(signal.SIGCONT)
    _wait(rig)
    return (sum(map(cpu, rig.workers)) - before) / rows[1:, :, 0].size * 1e6


def _wait(rig: Rig) -> None:
    until(lambda: time.sleep(0.2) or all(rig.offset(p) == e for p, e in rig.ends.items()), 1200)


def megabytes(worker: Worker) -> float:
    return psutil.Process(worker.process.pid).memory_info().rss / 1e6


def in_turns(running, carried: float, records: int, cases: list[tuple[int, Encoder]]) -> np.ndarray:
    """Each case's median cost, since a machine's speed varies. A case has so many keys."""
    costs = np.zeros((TURNS, len(cases)))
    for turn, (place, (count, encode)) in product(range(TURNS), enumerate(cases)):
        with started(running, carried, encode) as rig:
            rows = rows_of(carried, records // count, count, 1)
            costs[turn, place] = through_backlog(rig, rows, encode)
    return np.median(costs, 0)


def keys(running, carried: float) -> str:
    one, many = in_turns(running, carried, 300_000, [(1, wide), (2000, wide)])
    return f"one stream {one:.1f} µs, 2,000 keys {many:.1f} µs: {_times(one, many)}"


def live(running, carried: float) -> str:
    """With no backlog, a fetch has one row of a key at most."""
    rate, seconds, costs = 2000, 30, []
    for count in 1, rate:
        with started(running, carried) as rig:
            rows = rows_of(carried, rate * seconds // count + 1, count, 1)
            send(rig, rows[:1])
            rig.settle()
            before = cpu(rig.workers[0])
            send(rig, rows[1:], 1, rate=rate)
            costs.append((cpu(rig.workers[0]) - before) / (rate * seconds) * 1e6)
    one, many = costs
    return f"one stream {one:.0f} µs, 2,000 keys {many:.0f} µs: {_times(one, many)}"


def lone(running, carried: float) -> str:
    rows = rows_of(carried, 25_000)[:, 0]
    profile, pairs = calibrate(rows[:5000], 1e9), []
    for _ in range(5):
        in_one, by_row = profile.detector(), profile.detector()
        batch = _seconds(lambda: in_one.update(rows[5000:]))  # noqa: B023
        pairs.append((batch, _seconds(lambda: list(map(by_row.update, rows[5000:])))))  # noqa: B023
    batch, alone = np.median(pairs, 0) / 20_000 * 1e6
    return f"in a batch {batch:.1f} µs, alone {alone:.1f} µs: {_times(batch, alone)}"


def calibration(running, carried: float) -> str:
    words = []
    for count in 100, 1000:
        with pipeline(running, 1, WIDTH, reference=0) as rig:
            own = rows_of(carried, 400, count).transpose(1, 0, 2) + np.arange(count)[:, None, None]
            rig.produce(own.tolist(), "reference", keys=[b"%d" % key for key in range(count)])
            worker = rig.worker(
                "--stream-by", "key", "--pool-size", 400 * count + 1, "--quiet-seconds", 3
            )
            worker.wait_for("Calibrating version 1")
            began = time.monotonic()
            until(rig.profiles.latest)
            first = time.monotonic() - began
            until(lambda: "is ready after" in worker.log, 1200)  # noqa: B023
            seconds = worker.wait_for(r"ready after (\S+) s")
            words.append(f"{count:,} keys in {seconds} s, the first watched after {first:.1f} s")
            rig.redis.flushall()
    return "; ".join(words)


def checkpoints(running, carried: float) -> str:
    """A row from each key for each checkpoint, until each has been stored whole at least once."""
    rounds, count = 102, CHECKPOINTED_KEYS
    rows = rows_of(carried, rounds, count, 1)
    with started(running, carried) as rig:
        rig.workers.pop().stop()
        rig.worker("--stream-by", "key", "--checkpoint-seconds", 1, "--min-reference", 5000)
        before = rig.redis.info()["total_net_input_bytes"]
        for turn in range(rounds):
            send(rig, rows[turn : turn + 1], turn)
            _wait(rig)
        each = (rig.redis.info()["total_net_input_bytes"] - before) / rounds / count
        whole = len(rig.detector_bytes(key="1"))
    return f"{each:,.0f} bytes a key and checkpoint, a detector {whole:,}: {_times(whole, each)}"


def readings(running, carried: float) -> str:
    encoders = wide, telegraf, influx
    costs = in_turns(running, carried, 100_000, [(1, encode) for encode in encoders])
    each = zip(encoders, costs, strict=True)
    return "; ".join(f"{f.__name__} {cost:.1f} µs: {_times(costs[0], cost)}" for f, cost in each)


def scale(running, carried: float) -> str:
    words = []
    for count, parts, memory in (
        (10_000, 2, AMPLE_MB),
        (100_000, 20, AMPLE_MB),
        (100_000, 20, DEFAULT_MB),
        (100_000, 4, AMPLE_MB),
    ):
        with started(running, carried, parts=parts, workers=2, memory=memory) as rig:
            idle = sum(map(megabytes, rig.workers))
            each = through_backlog(rig, rows_of(carried, 11, count, 1), parts=parts)
            words.append(
                f"{count:,} keys in {parts} partitions and {memory:,} MB: {each:.0f} µs a record,"
                f" {sum(map(megabytes, rig.workers)) - idle:,.0f} MB more in the two workers,"
                f" {rig.redis.info()['used_memory'] / 1e6:,.0f} MB in Redis"
            )
    return "; ".join(words)


def _seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def _times(plain: float, other: float) -> str:
    return f"{other / plain:.2g} times" if other < 10 * plain else f"{other / plain:.0f} times"


def main() -> None:
    parts = {f.__name__: f for f in (keys, live, lone, calibration, checkpoints, readings, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--rows", nargs="+", choices=KINDS, default=list(KINDS))
    given = parser.parse_args()
    with services() as running:
        for name in given.only:
            for kind in given.rows:
                print(f"{name}, {kind} rows: {parts[name](running, KINDS[kind])}", flush=True)


if __name__ == "__main__":
    main()
