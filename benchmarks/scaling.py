"""Ten times the dead letters, keys or short-lived names should cost about ten times the CPU.

Dead letters and keys go through a worker on Apache Kafka. Names go through one assembler.
"""

import time

import psutil

from benchmarks import load
from nncusum_stream.formats.readings.assembly import Assembler, Reading
from tests.services.support.rig import Rig, Worker

KEYS = 700  # that are watched


def send(rig: Rig, worker: Worker, value: bytes, keys: list[str]) -> float:
    """Send a record for each key, a millisecond apart, and return the worker's CPU seconds."""
    process, sender = psutil.Process(worker.process.pid), load.producer(rig)
    before, start = sum(process.cpu_times()[:2]), int(1000 * time.time()) - len(keys)
    for index, key in enumerate(keys):
        sender.produce(rig.topics["observations"], value, key, timestamp=start + index)
    sender.flush()
    rig.ends[0] = rig.ends.get(0, 0) + len(keys)
    rig.settle()
    return sum(process.cpu_times()[:2]) - before


def names(count: int) -> float:
    """The CPU seconds for so many names that report three times each, among ten regular series."""
    assembler, started = Assembler(), time.process_time()
    for second in range(count):
        brief = [f"job {number}" for number in range(second, second + 3)]
        assembler.add([Reading(name, 1.0, second) for name in [*"abcdefghij", *brief]])
    return time.process_time() - started


def microseconds_after(count: int) -> float:
    """The cost of a record of ten regular series, once so many other names have come and gone."""
    assembler = Assembler()

    def add(seconds: range) -> None:
        for second in seconds:
            assembler.add_at(second, "abcdefghij", [1.0] * 10)

    add(range(10))
    assembler.add([Reading(f"job {number}", 1.0, 9.5) for number in range(count)])
    add(range(10, 30))
    started = time.process_time()
    add(range(30, 930))
    return 1e6 * (time.process_time() - started) / 900


def report(what: str, unit: str, small: int, cost) -> None:
    few, many = cost(small), cost(10 * small)
    print(f"| {what} | {small:,} | {few:.2f} {unit} | {many:.2f} {unit} | {many / few:.1f} |")


def main() -> None:
    print("| Work | Count | Cost | Cost of ten times as many | Ratio |")
    print("| --- |" + " ---: |" * 4)
    report("Short-lived names", "s", 500, names)
    report("One record after such names", "µs", 500, microseconds_after)
    with load.services() as running, load.pipeline(running, 1, 4) as rig:
        flags = "--stream-by", "key", "--max-keys", KEYS, "--key-expiry", 3600
        worker, row = rig.worker(*flags, "--checkpoint-seconds", 0.5), b"[0, 0, 0, 0]"
        send(rig, worker, row, [str(key) for key in range(KEYS)])

        def dead_letters(count: int) -> float:
            return send(rig, worker, b"junk", [str(n % KEYS) for n in range(count)])

        def surplus_keys(count: int) -> float:
            return send(rig, worker, row, [f"surplus {n}" for n in range(count)])

        report("Dead letters", "s", 5000, dead_letters)
        report("Keys past `--max-keys`", "s", 5000, surplus_keys)


if __name__ == "__main__":
    main()
