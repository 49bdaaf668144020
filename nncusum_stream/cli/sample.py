"""This module generates the sensor data of the imaginary pumps that `demo` watches."""

import json
import sys
import time
from collections.abc import Iterator, Sequence

import numpy as np

from nncusum_stream.tabular.rows import Row

REFERENCE_ROWS = 3000
STREAM_ROWS = 2400
FAULTS = range(600, 900), range(1680, 1980)  # the rows of one fault, which occurs twice
FAULTY_PUMP = "pump-2"
PUMPS = ("pump-1", FAULTY_PUMP, "pump-3")

_DAY = 120  # rows. A stream lasts whole days, so that it can repeat without a jump
_SENSORS = {  # the level, the swing between night and noon, the noise, and what the fault adds
    "flow": (32.0, 12.0, 0.5, 0.0),
    "pressure": (4.2, -0.8, 0.08, 0.0),
    "temperature": (68.0, 9.0, 1.2, 1.0),
    "vibration": (2.0, 1.2, 0.1, 0.25),
    "current": (11.5, 5.0, 0.3, 0.0),
    "voltage": (230.0, 0.0, 2.0, 0.0),
}


def pump_rows(rng: np.random.Generator, count: int, faults: Sequence[range] = ()) -> Iterator[Row]:
    """Yield rows that peak at noon. A fault, a worn bearing, adds far less than the daily swing."""
    level, swing, noise, fault_shift = np.array(list(_SENSORS.values())).T
    for index in range(count):
        demand = -np.cos(2 * np.pi * index / _DAY) / 2
        values = level + swing * demand + noise * rng.normal(size=len(level))
        if any(index in fault for fault in faults):
            values += fault_shift
        yield dict(zip(_SENSORS, np.round(values, 3).tolist(), strict=True))


def main(part: str) -> None:
    """Print the reference as JSON Lines, or an endless stream at 50 rows a second."""
    rng = np.random.default_rng(0 if part == "reference" else None)
    if part == "reference":
        print(*map(json.dumps, pump_rows(rng, REFERENCE_ROWS)), sep="\n")
        return
    while True:
        for row in pump_rows(rng, STREAM_ROWS, FAULTS):
            print(json.dumps(row), flush=True)
            time.sleep(0.02)


if __name__ == "__main__":
    main(sys.argv[1])
