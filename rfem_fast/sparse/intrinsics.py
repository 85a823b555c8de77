"""Prefetches and vector arithmetic for kernels, which Numba does not emit by itself.

Numba's cache misses edits to this file: clear the `__pycache__` folders after one.
Each intrinsic has a plain twin, which takes its place under NUMBA_DISABLE_JIT=1.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._kernels import Array

# Doubles in a 256-bit vector.
LANES = 4
# Those of a hexahedron of degree 4.
_MOST_NODES = 125

_INDEX, _SMALL = ir.IntType(64), ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with each array replaced by the address of its first entry."""
    return [
        context.make_array(kind)(context, builder, value).data
        if isinstance(kind, types.Array)
        else value
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _lanes_at(builder: Any, array: Any, index: Any, kind: Any = _VECTOR) -> Any:
    return builder.bitcast(builder.gep(array, [index]), kind.as_pointer())


def _sums(builder: Any, precision: Any, entries: Any, columns: Any, x: Any, *span: Any) -> Any:
    stored = ir.VectorType(ir.FloatType(), LANES) if precision == types.float32 else _VECTOR
    total = cgutils.alloca_once(builder, _VECTOR)
    builder.store(ir.Constant(_VECTOR, [0.0] * LANES), total)
    with cgutils.for_range_slice(builder, *span, _INDEX(LANES)) as (step, _):
        gathered = ir.Constant(_VECTOR, ir.Undefined)
        for lane in range(LANES):
            column = builder.load(builder.gep(columns, [builder.add(step, _INDEX(lane))]))
            value = builder.load(builder.gep(x, [builder.zext(column, _INDEX)]))
            gathered = builder.insert_element(gathered, value, _SMALL(lane))
        factors = builder.load(_lanes_at(builder, entries, step, stored), align=4)
        factors = builder.fpext(factors, _VECTOR)
        builder.store(builder.fadd(builder.load(total), builder.fmul(factors, gathered)), total)
    return builder.load(total)


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of `array[index]`. An index out of range is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start, offset = _addresses(context, builder, signature, arguments)
        address = builder.gep(start, [offset])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _SMALL, _SMALL, _SMALL])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        to_read, keep, as_data = _SMALL(0), _SMALL(3), _SMALL(1)
        builder.call(
            function, [builder.bitcast(address, cgutils.voidptr_t), to_read, keep, as_data]
        )

    return types.void(array, types.uint64), generate


@intrinsic
def _lane_sums(_: Any, entries: Any, columns: Any, x: Any, begin: Any, end: Any) -> Any:
    """For each lane, the sum of `entries[k] * x[columns[k]]` over every fourth k, as one vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = _sums(builder, entries.dtype, *_addresses(context, builder, signature, arguments))
        lanes = [builder.extract_element(sums, _SMALL(lane)) for lane in range(LANES)]
        return context.make_tuple(builder, signature.return_type, lanes)

    result = types.UniTuple(types.float64, LANES)
    return result(entries, columns, x, types.uint64, types.uint64), generate


@intrinsic
def _relax_lanes(
    _: Any, entries: Any, columns: Any, x: Any, begin: Any, end: Any, rhs: Any, scales: Any, at: Any
) -> Any:
    """x = (rhs − the lane sums) · scales, for the four entries from `at` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        *operands, first_rhs, first_scale, index = _addresses(
            context, builder, signature, arguments
        )
        sums = _sums(builder, entries.dtype, *operands)
        given, factors = (
            builder.load(_lanes_at(builder, array, index), align=8)
            for array in (first_rhs, first_scale)
        )
        result = builder.fmul(builder.fsub(given, sums), factors)
        builder.store(result, _lanes_at(builder, operands[2], index), align=8)

    index = types.uint64
    return types.void(entries, columns, x, index, index, rhs, scales, index), generate


@intrinsic
def _scratch(_: Any) -> Any:
    """Room on the stack for a value at each node of a cell. Unrolled loops keep it in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), _MOST_NODES))
        return builder.gep(room, [_SMALL(0), _SMALL(0)])

    return types.CPointer(types.float64)(), generate


def _plain_scratch() -> Array:
    return np.empty(_MOST_NODES)


def _plain_prefetch(array: Array, index: Any) -> None:
    """A prefetch changes no value."""


def _plain_lane_sums(entries: Array, columns: Array, x: Array, begin: int, end: int) -> Array:
    return (entries[begin:end] * x[columns[begin:end]]).reshape(-1, LANES).sum(axis=0)


def _plain_relax_lanes(
    entries: Array,
    columns: Array,
    x: Array,
    begin: int,
    end: int,
    rhs: Array,
    scales: Array,
    at: int,
) -> None:
    lanes = slice(int(at), int(at) + LANES)
    x[lanes] = (rhs[lanes] - _plain_lane_sums(entries, columns, x, begin, end)) * scales[lanes]


scratch = _plain_scratch if numba.config.DISABLE_JIT else _scratch
prefetch = _plain_prefetch if numba.config.DISABLE_JIT else _prefetch
lane_sums = _plain_lane_sums if numba.config.DISABLE_JIT else _lane_sums
relax_lanes = _plain_relax_lanes if numba.config.DISABLE_JIT else _relax_lanes
