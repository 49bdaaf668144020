"""The made-up pumps that `demo` watches."""

import json
import sys
import time
from collections.abc import Iterator

import numpy as np

from nncusum_stream.formats.rows import Row

REFERENCE_ROWS, STREAM_ROWS = 3000, 1200
FAULT = range(600, 900)
FAULTY = "pump-2"
PUMPS = ("pump-1", FAULTY, "pump-3")

_SENSORS = {  # level and spread
    "flow": (32.0, 0.5),
    "pressure": (4.2, 0.08),
    "temperature": (68.0, 1.2),
    "vibration": (2.0, 0.2),
    "current": (11.5, 0.3),
    "voltage": (230.0, 2.0),
}


def readings(rng: np.random.Generator, count: int, fault: range = range(0)) -> Iterator[Row]:
    """During the fault a worn bearing raises the vibration and, less, the temperature."""
    level, spread = np.array(list(_SENSORS.values())).T
    for index in range(count):
        values = 0.9 * rng.normal(size=6) + 0.44 * rng.normal()  # all follow the load a little
        values += np.array([0, 0, 0.8, 1.5, 0, 0]) * (index in fault)
        yield dict(zip(_SENSORS, np.round(level + spread * values, 3).tolist(), strict=True))


def main(part: str) -> None:
    """Print the reference as JSON Lines, or an endless stream at 50 rows a second."""
    rng = np.random.default_rng(0 if part == "reference" else None)
    if part == "reference":
        print(*map(json.dumps, readings(rng, REFERENCE_ROWS)), sep="\n")
        return
    while True:
        for row in readings(rng, STREAM_ROWS, FAULT):
            print(json.dumps(row), flush=True)
            time.sleep(0.02)


if __name__ == "__main__":
    main(sys.argv[1])
