"""Every fault of a cluster, at random, under load. Fails unless the run is as an undisturbed one.

Three pipelines of two workers share three brokers. Each has its own kind of replicated Redis.
"""

import argparse
import random
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace

from tests.services.support import failures
from tests.services.support.brokers import NODES, Brokers
from tests.services.support.load import Load
from tests.services.support.rig import Rig, until
from tests.services.support.stores import STORES

PARTITIONS = 3


class Pipeline:
    def __init__(self, stack: ExitStack, brokers: Brokers, kind: str, folder: Path) -> None:
        self.kind, self.store = kind, stack.enter_context(STORES[kind](folder))
        self.rig = Rig(SimpleNamespace(broker=brokers.direct, redis=self.store.url))
        stack.enter_context(closing(self.rig)).prepare(PARTITIONS)
        self.cut, self.other = self.rig.worker(NNCUSUM_BROKER=brokers.proxied), self.rig.worker()
        until(self.rig.profiles.latest)
        self.load = Load(self.rig, PARTITIONS, steps_a_second=20)


class Loads(list[Load]):
    def wait_for_progress(self) -> float:
        return sum(load.wait_for_progress() for load in self)


def disturb(rng: random.Random, brokers: Brokers, pipelines: list[Pipeline]) -> tuple[str, float]:
    """One fault, and the seconds until every pipeline had gone on."""
    one, loads = rng.choice(pipelines), Loads(pipeline.load for pipeline in pipelines)
    match rng.randrange(7):
        case 0:
            return "a broker restarts", failures.restart(brokers, loads, rng.choice(NODES))
        case 1:
            leader = brokers.leader(one.rig.topics[rng.choice(["observations", "alarms"])])
            return "a leader is killed", failures.kill(brokers, loads, leader)
        case 2:
            return "the coordinator is killed", failures.kill(brokers, loads, brokers.coordinator())
        case 3:
            return "workers are cut off", failures.cut_off(brokers, loads, one.cut, one.other)
    started, slot = time.monotonic(), rng.choice(["reference", "partition-0", "partition-1"])
    one.store.fail_over(f"{one.rig.name}:{{{slot}}}")
    loads.wait_for_progress()
    return f"Redis fails over ({one.kind})", time.monotonic() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    rng, seconds = random.Random(given.seed), defaultdict(list)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        brokers = stack.enter_context(Brokers(folder))
        pipelines = [Pipeline(stack, brokers, kind, folder) for kind in STORES]
        with ExitStack() as loads:
            for pipeline in pipelines:
                loads.enter_context(pipeline.load)
            end = time.monotonic() + 60 * given.minutes
            while time.monotonic() < end:
                fault, taken = disturb(rng, brokers, pipelines)
                seconds[fault].append(taken)
                print(f"{fault}: resumed after {taken:.0f} s", flush=True)
                time.sleep(rng.uniform(0, 10))
        for pipeline in pipelines:
            (rig := pipeline.rig).assert_undisturbed()
            sent, events = sum(map(len, rig.sent.values())), len(rig.alarms())
            repeats = len(rig.records()) - events
            print(f"{pipeline.kind}: {sent:,} observations, {events:,} events, {repeats} repeats")
            assert not any("Stuck" in worker.log for worker in rig.workers)
            rig.workers.clear()  # their logs are only for a run that fails
        for fault, taken in sorted(seconds.items()):
            print(f"{fault}: {len(taken)} times, resumed within {max(taken):.0f} s")


if __name__ == "__main__":
    main()
