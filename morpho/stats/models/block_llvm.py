"""The operations of `block.py` in LLVM's portable vectors, which keep a block in registers.

With a few dozen scans, BLAS spends longer on packing and storing the products than on making them;
here they are made, used and reduced in place. A point's arithmetic is the same at any width.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from morpho.stats.models.tiles import ROWS, WIDTH, tiled

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_ROW = ir.VectorType(_FLOAT, WIDTH)
_WHOLE_BLOCK = ir.ArrayType(_ROW, ROWS)
_FUSED = ("contract",)


class _BlockType(types.Type):
    def __init__(self) -> None:
        super().__init__("Block")


@register_model(_BlockType)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WHOLE_BLOCK)


_BLOCK = _BlockType()


def _spread(builder: Any, value: Any) -> Any:
    one = builder.insert_element(_ROW(None), value, _INDEX(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INDEX, WIDTH)(None))


def _call(builder: Any, name: str, result: Any, *rows: Any) -> Any:
    signature = ir.FunctionType(result, [_ROW] * len(rows))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, rows, fastmath=("nnan", "nsz") if result is _FLOAT else ())


class _Emitter:
    """The arguments of one call, and the instructions that reach into them."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self._context, self._builder = context, builder
        self._arguments = list(zip(signature.args, values, strict=True))

    def rows(self, argument: int) -> list[Any]:
        """The rows of a block, or of a number spread over one."""
        kind, value = self._arguments[argument]
        if kind == _BLOCK:
            return [self._builder.extract_value(value, row) for row in range(ROWS)]
        number = self._context.cast(self._builder, value, kind, types.float32)
        return [_spread(self._builder, number)] * ROWS

    def index(self, argument: int) -> Any:
        kind, value = self._arguments[argument]
        return self._context.cast(self._builder, value, kind, types.intp)

    def length(self, argument: int, axis: int) -> Any:
        return self._builder.extract_value(self._array(argument).shape, axis)

    def relabellings(self, argument: int, first: int) -> list[Any]:
        """The block's places along an array's first axis."""
        builder, start = self._builder, self.index(first)
        last = builder.sub(self.length(argument, 0), start.type(1))
        places = [builder.add(start, start.type(row)) for row in range(ROWS)]
        return [builder.select(builder.icmp_signed("<", at, last), at, last) for at in places]

    def item(self, argument: int, *indices: Any) -> Any:
        kind, array = self._arguments[argument][0], self._array(argument)
        return cgutils.get_item_pointer(self._context, self._builder, kind, array, indices)

    def row(self, argument: int, *indices: Any) -> Any:
        """A pointer to the `WIDTH` numbers along an array's last axis."""
        start = self.item(argument, *indices, cgutils.intp_t(0))
        return self._builder.bitcast(start, _ROW.as_pointer())

    def summed(self, tiles: int, tile: int, factor: Callable[[Any, int], Any]) -> Any:
        """The block of sums over scans of a tile's row times ``factor(scan, block's row)``."""
        builder = self._builder
        sums = [cgutils.alloca_once_value(builder, _ROW(None)) for _ in range(ROWS)]
        with cgutils.for_range(builder, self.length(tiles, 1)) as scans:
            values = builder.load(self.row(tiles, self.index(tile), scans.index), align=4)
            for row, total in enumerate(sums):
                term = builder.fmul(values, factor(scans.index, row), flags=_FUSED)
                builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)
        return cgutils.pack_array(builder, [builder.load(total) for total in sums])

    def _array(self, argument: int) -> Any:
        kind, value = self._arguments[argument]
        return self._context.make_array(kind)(self._context, self._builder, value)


def _packed(*arrays: Any) -> bool:
    return all(each.layout == "C" and each.dtype == types.float32 for each in arrays)


def _weighted(_: Any, tiles: Any, tile: Any, weights: Any, first: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = _Emitter(context, builder, signature, values)
        places = code.relabellings(2, 3)

        def weight(scan: Any, row: int) -> Any:
            return _spread(builder, builder.load(code.item(2, places[row], code.index(4), scan)))

        return code.summed(0, 1, weight)

    return (_BLOCK(tiles, tile, weights, first, column), emit) if _packed(tiles, weights) else None


def _rematched(_: Any, tiles: Any, others: Any, tile: Any, orders: Any, first: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = _Emitter(context, builder, signature, values)
        places = code.relabellings(3, 4)

        def partner(scan: Any, row: int) -> Any:
            other = builder.load(code.item(3, places[row], scan))
            return builder.load(code.row(1, code.index(2), other), align=4)

        return code.summed(0, 2, partner)

    return (_BLOCK(tiles, others, tile, orders, first), emit) if _packed(tiles, others) else None


def _filled(_: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.pack_array(builder, _Emitter(context, builder, signature, values).rows(0))

    return _BLOCK(number), emit


def _store(_: Any, block: Any, maps: Any, first: Any, tile: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        code = _Emitter(context, builder, signature, values)
        for place, row in zip(code.relabellings(1, 2), code.rows(0), strict=True):
            builder.store(row, code.row(1, place, code.index(3)), align=4)

    return (types.void(block, maps, first, tile), emit) if _packed(maps) else None


def _raise_maxima(_: Any, block: Any, maxima: Any, first: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        code = _Emitter(context, builder, signature, values)
        for place, row in zip(code.relabellings(1, 2), code.rows(0), strict=True):
            slot, largest = (code.item(1, place), _call(builder, "vector.reduce.fmax", _FLOAT, row))
            builder.store(_larger(builder, largest, builder.load(slot)), slot)

    return (types.void(block, maxima, first), emit) if _packed(maxima) else None


weighted: Any = intrinsic(_weighted)
rematched: Any = intrinsic(_rematched)
filled: Any = intrinsic(_filled)
store: Any = intrinsic(_store)
raise_maxima: Any = intrinsic(_raise_maxima)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _elementwise(function: Any, operands: int, instruction: Callable[..., Any]) -> None:
    """Teach numba a function whose first operand is a block, and any second a block or a number."""

    def unary(a: Any) -> Any:
        return _BLOCK if a == _BLOCK else None

    def binary(a: Any, b: Any) -> Any:
        return unary(a) if b == _BLOCK or isinstance(b, types.Number) else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = _Emitter(context, builder, signature, values)
        rows = zip(*map(code.rows, range(operands)), strict=True)
        return cgutils.pack_array(builder, [instruction(builder, *each) for each in rows])

    type_callable(function)(lambda _: unary if operands == 1 else binary)
    for second in [()] if operands == 1 else [(_BlockType,), (types.Number,)]:
        lower_builtin(function, _BlockType, *second)(emit)


_elementwise(operator.add, 2, lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_elementwise(operator.sub, 2, lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_elementwise(operator.mul, 2, lambda builder, a, b: builder.fmul(a, b, flags=_FUSED))
_elementwise(operator.truediv, 2, lambda builder, a, b: builder.fdiv(a, b))
_elementwise(max, 2, _larger)
_elementwise(abs, 1, lambda builder, a: _call(builder, "fabs", _ROW, a))
_elementwise(math.sqrt, 1, lambda builder, a: _call(builder, "sqrt", _ROW, a))
_elementwise(math.copysign, 2, lambda builder, a, b: _call(builder, "copysign", _ROW, a, b))
absolute, maximum, sqrt, copysign = abs, max, math.sqrt, math.copysign


@njit(cache=True)
def _exercise(tiles: Any, weights: Any, orders: Any, maps: Any, maxima: Any) -> None:
    a, b = weighted(tiles, 0, weights, 0, 0), rematched(tiles, tiles, 0, orders, 0)
    store(math.copysign(math.sqrt(abs(a * b)), a) / max(filled(1) + b - 1, 2), maps, 0, 0)
    raise_maxima(b, maxima, 0)


def works() -> bool:
    x, maxima = np.arange(WIDTH), np.zeros(1, np.float32)
    maps, weights = np.zeros((1, 1, WIDTH), np.float32), np.full((1, 1, 1), -4, np.float32)
    _exercise(tiled(1.0 * x[None]), weights, np.zeros((1, 1), np.int64), maps, maxima)
    return np.allclose(maps, -2 * x**1.5 / np.maximum(x**2, 2)) and maxima[0] == x[-1] ** 2
