"""What the numerics are written with: the array type, and compiled kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from nncusum_stream.detection.numerics.compiling import prepare_compiler

Array = NDArray[Any]

_CAN_CACHE = prepare_compiler()

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,  # it compiles sooner without
}
_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile with numba, cached on disk. Each kernel has a plain twin in `tests/twins/`.

    Sums may be reordered for speed, but NaN keeps its meaning. Each kernel does the same
    arithmetic on a row wherever that row falls in a call, which makes replay exact.
    """
    return cast(_Function, numba.njit(cache=_CAN_CACHE, **_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """A `kernel` that an inner loop calls with arrays, which a real call would have to count."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


def singles(values: Any) -> Array:
    """The contiguous float32 form that kernels are compiled for."""
    return np.ascontiguousarray(values, dtype=np.float32)


def first_columns(rows: Array, count: int) -> Array:
    """Contiguous, as kernels need them. Nothing is copied if these are all the columns."""
    return np.ascontiguousarray(rows[:, :count])


def take_columns(rows: Array, columns: Array) -> Array:
    """As `first_columns`, for any columns in rising order."""
    return rows if len(columns) == rows.shape[1] else rows.take(columns, 1)


def runs(flags: Array) -> Array:
    """(runs, 2): where each run of true flags begins, and the place after its end."""
    padded = np.zeros(len(flags) + 2, bool)
    padded[1:-1] = flags
    return np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2)


@kernel
def has_gaps(rows: Array) -> bool:
    """As `np.isnan(rows).any()`, which costs several times as much on one row."""
    gaps = 0
    for value in rows.ravel():
        gaps += np.isnan(value)
    return gaps > 0


@kernel
def least(a: Any, b: Any) -> Any:
    """`min` as one vector instruction, which the built-in is not."""
    return a if a < b else b


@kernel
def most(a: Any, b: Any) -> Any:
    return a if a > b else b
