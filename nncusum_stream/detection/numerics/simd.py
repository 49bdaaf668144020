"""This module treats rows of 16 float32 values as single vectors, for a network's hidden layer.

numba does not vectorise a loop that short, and BLAS spends longer on packing small matrices than
on multiplying them. LLVM maps these vectors to whatever the processor has. Within a kernel they
take +, -, * and abs, also with a float32. A matrix must be contiguous, with LANES columns.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from nncusum_stream.detection.numerics.arrays import Array, kernel

LANES = 16
_FLOAT = ir.FloatType()
_VECTOR = ir.VectorType(_FLOAT, LANES)
_ROWS_AT_ONCE = 5  # derived: their sums fill 10 of AVX2's 16 registers, and a stride is two of them

_numba: Any = extending


class _Lanes(types.Type):
    """_Lanes is numba's type for one vector."""

    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _Lanes()
_numba.register_model(_Lanes)(
    lambda manager, kind: _numba.models.PrimitiveModel(manager, kind, _VECTOR)
)


_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = _numba.intrinsic


def _row_pointer(context: Any, builder: Any, kind: Any, matrix: Any, row: Any) -> Any:
    data = context.make_array(kind)(context, builder, matrix).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


def _broadcast(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, cgutils.int32_t(0))
    from_first = ir.Constant(ir.VectorType(cgutils.int32_t, LANES), None)
    return builder.shuffle_vector(first, first, from_first)


def _call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = builder.module.declare_intrinsic(f"llvm.{name}.v{LANES}f32", (), kind)
    return builder.call(function, values)


@_intrinsic
def zeros(typing: Any) -> Any:
    return _LANES(), lambda *_: ir.Constant(_VECTOR, None)


@_intrinsic
def load(typing: Any, matrix: Any, row: Any) -> Any:
    """Return `matrix[row]` as a vector."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_row_pointer(context, builder, matrix, *values), align=4)

    return _LANES(matrix, types.intp), generate


@_intrinsic
def store(typing: Any, matrix: Any, row: Any, lanes: Any) -> Any:
    """Set `matrix[row]` to a vector."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _row_pointer(context, builder, matrix, *values[:2]), align=4)

    return types.void(matrix, types.intp, lanes), generate


@_intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """Return the sum of a vector's lanes."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _call_llvm(builder, "vector.reduce.fadd", _FLOAT, _FLOAT(0), *values)

    return types.float32(lanes), generate


def _elementwise(name: str) -> Callable[..., Any]:
    """Return a function that applies the LLVM intrinsic of this name to each lane."""

    def apply(typing: Any, lanes: Any) -> Any:
        return _LANES(lanes), lambda _, builder, __, values: _call_llvm(
            builder, name, _VECTOR, *values
        )

    return _intrinsic(apply)


floor, _absolute = _elementwise("floor"), _elementwise("fabs")
_numba.overload(abs)(lambda x: (lambda x: _absolute(x)) if x == _LANES else None)


def _define_operator(operation: Any, instruction: str) -> None:
    """Define a binary operator on two vectors, or on a vector and a float32."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        vectors = (_broadcast(builder, value) for value in values)
        return getattr(builder, instruction)(*vectors, flags=["contract"])

    apply = _intrinsic(lambda typing, a, b: (_LANES(a, b), generate))

    def choose(a: Any, b: Any) -> Any:
        fits = _LANES in (a, b) and {a, b} <= {_LANES, types.float32}
        return (lambda a, b: apply(a, b)) if fits else None

    _numba.overload(operation, strict=False)(choose)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


@kernel
def multiply(left: Array, right: Array, out: Array) -> None:
    """Write `left @ right` into the first rows of `out`."""
    last = len(left) - 1
    for i0 in range(0, len(left), _ROWS_AT_ONCE):
        i1, i2, i3, i4 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last), min(i0 + 4, last)
        a0, a1, a2, a3, a4 = left[i0], left[i1], left[i2], left[i3], left[i4]
        s0 = s1 = s2 = s3 = s4 = zeros()
        for j in range(left.shape[1]):
            row = load(right, j)
            s0 = s0 + a0[j] * row
            s1 = s1 + a1[j] * row
            s2 = s2 + a2[j] * row
            s3 = s3 + a3[j] * row
            s4 = s4 + a4[j] * row
        store(out, i0, s0)
        store(out, i1, s1)
        store(out, i2, s2)
        store(out, i3, s3)
        store(out, i4, s4)
