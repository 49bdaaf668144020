"""The worker on Apache Kafka: CPU per observation, scaling, and how soon an alarm is read."""

import argparse
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import confluent_kafka
import numpy as np
import psutil

from benchmarks.load import encoded, fill, pipeline, producer, services
from tests.services.support.rig import Rig, Worker, normal_rows, until


def cpu(worker: Worker) -> float:
    return sum(psutil.Process(worker.process.pid).cpu_times()[:2])


def drain(running, count: int, partitions=4, width=100, workers=1) -> tuple[float, float]:
    """Microseconds of CPU per observation, and observations a second, through a backlog."""
    with pipeline(running, partitions, width) as rig:
        started = [rig.worker("--session-timeout", 60) for _ in range(workers)]

        def read() -> float:
            time.sleep(0.1)
            return sum(worker.metric("observations_total") for worker in started)

        until(lambda: all(worker.metric("reference_version") for worker in started))
        fill(rig, warm := 100 * partitions, width, partitions)
        rig.settle()
        for worker in started:
            worker.signal(signal.SIGSTOP)
        fill(rig, count, width, partitions, seed=2)
        before, began = sum(map(cpu, started)), time.monotonic()
        for worker in started:
            worker.signal(signal.SIGCONT)
        until(lambda: read() >= warm + count, 600)
        seconds, each = time.monotonic() - began, (sum(map(cpu, started)) - before) / count * 1e6
        memory = psutil.Process(started[0].process.pid).memory_info().rss / 1e6
    print(
        f"{workers} worker, {partitions:2} partitions, {width:4} features:"
        f" {each:5.1f} µs each, {count / seconds:7,.0f} a second, {memory:.0f} MB",
        flush=True,
    )
    return each, count / seconds


def obvious(running) -> float:
    with pipeline(running, 4, 100, reference=0) as rig:
        fill(rig, 30_000, 100, 4)
        command = sys.executable, "-m", "benchmarks.plain"
        agent = rig.worker(running.broker, rig.topics["observations"], command=command)
        agent.wait_for("read 5000")
        before = cpu(agent)
        agent.wait_for("read 25000")
        return (cpu(agent) - before) / 20_000 * 1e6


@contextmanager
def own_core(worker: Worker) -> Iterator[None]:
    """The worker on one core, and the services and the load on the others."""
    cores, ours = os.sched_getaffinity(0), psutil.Process()

    def pin(workers: set[int], others: set[int]) -> None:
        for process in ours, *ours.children():
            for thread in process.threads():
                with suppress(ProcessLookupError):  # it has just ended
                    its = workers if process.pid == worker.process.pid else others
                    os.sched_setaffinity(thread.id, its)

    pin({max(cores)}, cores - {max(cores)})
    try:
        yield
    finally:
        pin(cores, cores)


def latency(running, rate: float, pinned: bool, seconds: float = 60) -> None:
    """Partitions 0 to 2 carry `rate` normal rows a second. Partition 3 changes now and then."""
    with pipeline(running, 4, 100) as rig, ExitStack() as stack:
        worker = rig.worker()
        fill(rig, 400, 100, 4)
        rig.settle()
        if pinned:
            stack.enter_context(own_core(worker))
        delays: list[float] = []
        reader = threading.Thread(target=_read_alarms, args=(rig, delays, seconds + 3))
        reader.start()
        time.sleep(2)
        sender, topic = producer(rig, linger_ms=10), rig.topics["observations"]
        normal, changed = encoded(normal_rows(50_000, 3, 100)), encoded(normal_rows(10, 4, 100) + 3)
        began, before, sent, probes = time.monotonic(), cpu(worker), 0, 0
        psutil.cpu_times_percent()
        while (elapsed := time.monotonic() - began) < seconds:
            while sent < rate * elapsed:
                sender.produce(topic, normal[sent % len(normal)], partition=sent % 3)
                sent += 1
            while probes < 1000 * elapsed:
                rows = changed if probes % 500 < 10 else normal
                sender.produce(topic, rows[probes % len(rows)], partition=3)
                probes += 1
            sender.poll(0)
            time.sleep(0.005)
        busy = (cpu(worker) - before) / seconds
        stolen = getattr(psutil.cpu_times_percent(), "steal", 0)
        sender.flush()
        reader.join()
    median, worst = np.percentile(delays := delays[6:], [50, 99])  # the first ones warm up
    print(
        f"at {rate + 1000:,.0f} a second, {'own' if pinned else 'shared'} core,"
        f" {len(delays)} events:"
        f" median {median:.0f} ms, 99% {worst:.0f} ms, worst {max(delays):.0f} ms,"
        f" on {busy:.0%} of a core; other virtual machines took {stolen:.0f}%",
        flush=True,
    )


def _read_alarms(rig: Rig, delays: list[float], seconds: float) -> None:
    consumer = confluent_kafka.Consumer(
        {"bootstrap.servers": rig.services.broker, "group.id": "reader"}
    )
    consumer.assign([confluent_kafka.TopicPartition(rig.topics["alarms"], 0, 0)])
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        if record := consumer.poll(0.1):
            delays.append(time.time() * 1000 - json.loads(record.value())["timestamp"])
    consumer.close()


def scaling(running) -> None:
    """The cases take turns with the plain one, three times, since a machine's speed varies."""
    cases = {
        "64 partitions": {"count": 300_000, "partitions": 64},
        "1,000 features": {"count": 30_000, "width": 1000},
        "2 workers": {"count": 300_000, "workers": 2},
    }
    ratios = []
    for _ in range(3):
        plain = drain(running, 300_000)
        ratios.append([np.divide(drain(running, **case), plain) for case in cases.values()])
    for name, (each, rate) in zip(cases, np.median(ratios, 0), strict=True):
        print(f"{name}: {each:.2f} times the CPU per observation, {rate:.2f} times the rate")


def main() -> None:
    parts = "cost", "scaling", "latency"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    only = parser.parse_args().only
    with services() as running:
        each, rate = drain(running, 300_000)
        if "cost" in only:
            plain = obvious(running)
            print(f"the obvious implementation: {plain:.0f} µs each, {plain / each:.1f} times ours")
        if "scaling" in only:
            scaling(running)
        if "latency" in only:
            latency(running, rate / 2 - 1000, pinned=True)
            latency(running, rate / 2 - 1000, pinned=False)
            latency(running, 0, pinned=False)


if __name__ == "__main__":
    main()
