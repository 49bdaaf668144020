"""What the numerics are written with: array types, compiled kernels, and seeded draws."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
State = dict[str, Array]
"""What one detector remembers between rows. Arrays change in place and never change shape."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile with numba, cached on disk.

    Sums may be reordered for speed, but NaN keeps its meaning. Each kernel does the same
    arithmetic on a row wherever that row falls in a call, which makes replay exact.
    """
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    options["no_cfunc_wrapper"] = True  # it compiles sooner without
    return cast(_Function, numba.njit(cache=True, **options)(function))


def singles(values: Any) -> Array:
    """The contiguous float32 form that kernels are compiled for."""
    return np.ascontiguousarray(values, dtype=np.float32)


@kernel
def least(a: Any, b: Any) -> Any:
    """`min` as one vector instruction, which the built-in is not."""
    return a if a < b else b


@kernel
def most(a: Any, b: Any) -> Any:
    return a if a > b else b


@kernel
def draw(seed: int, position: int, count: int, size: int) -> Array:
    """`count` random indices below `size`, fixed by the seed and the position in the stream.

    The generator is SplitMix64. It keeps no state, so a checkpoint needs only the two numbers.
    """
    indices = np.empty(count, np.int64)
    for i in range(count):
        x = np.uint64(seed) + np.uint64(position * 1024 + i + 1) * np.uint64(0x9E3779B97F4A7C15)
        x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        indices[i] = (((x ^ (x >> np.uint64(31))) >> np.uint64(32)) * np.uint64(size)) >> 32
    return indices


def checked_seed(seed: Any) -> int:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed is {seed!r}; it must be a whole number from 0 up")
    return int(seed)


def derive_seed(*parts: int) -> int:
    """A well-mixed seed for `draw`, from small whole numbers."""
    return int(np.random.SeedSequence(parts).generate_state(1, np.uint64)[0] >> np.uint64(1))
