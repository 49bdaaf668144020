"""Ten million observations with kills. Fails unless memory is flat and each counted once."""

import argparse

import numpy as np
import psutil

from benchmarks.load import fill, pipeline, services
from tests.services.support.rig import until

ROUNDS, KILLED_IN = 20, (1, 2, 3, 17)  # one worker lives long enough for a leak to show


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--observations", type=int, default=10_000_000)
    size = parser.parse_args().observations // ROUNDS
    with services() as running, pipeline(running, 4, 10) as rig:
        arguments = "--arl", 20_000, "--checkpoint-seconds", 1  # so that there are events too
        worker, memory = rig.worker(*arguments), []
        for done in range(ROUNDS):
            fill(rig, size, 10, 4, seed=done + 1)
            if done in KILLED_IN:
                worker.kill()
                worker = rig.worker(*arguments)
            until(lambda: sum(map(rig.offset, range(4))) >= sum(rig.ends.values()), 600)
            stored = sum(map(rig.redis.memory_usage, rig.redis.scan_iter(f"{rig.name}:*")))
            memory.append(
                (psutil.Process(worker.process.pid).memory_info().rss / 1e6, stored / 1e6)
            )
            print(
                "{:>10,}: worker {:.0f} MB, Redis {:.2f} MB".format(size * (done + 1), *memory[-1]),
                flush=True,
            )
        counted = sum(rig.checkpoints(p).summaries()[""].count for p in range(4))
        growth = np.divide(memory[16], memory[5])
        print(f"{counted:,} counted, {len(rig.alarms())} events; memory grew by {growth.round(2)}")
    if counted != size * ROUNDS or growth.max() > 1.15:
        raise SystemExit("failed")


if __name__ == "__main__":
    main()
