"""The sum over a patch in `stencil.py`, with each row of the patch as one of LLVM's vectors.

numba leaves such short loops scalar, at a third the speed.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

_WIDTH = 10  # as in stencil.py


def _typed_patch_sum(_: Any, grid: Any, corner: Any, stride: Any, weights: Any) -> Any:
    if any(array.layout != "C" or array.dtype != types.float64 for array in (grid, weights)):
        return None
    index, row = ir.IntType(32), ir.VectorType(ir.DoubleType(), _WIDTH)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def load(argument: int, offset: Any) -> Any:
            array = context.make_array(signature.args[argument])
            start = builder.gep(array(context, builder, arguments[argument]).data, [offset])
            return builder.load(builder.bitcast(start, row.as_pointer()), align=8)

        down, along = load(3, index(0)), load(3, index(_WIDTH))
        sums, offset = row([0.0] * _WIDTH), arguments[1]
        for ring in range(_WIDTH):
            weight = builder.shuffle_vector(
                down, down, ir.VectorType(index, _WIDTH)([ring] * _WIDTH)
            )
            sums = builder.fadd(sums, builder.fmul(weight, load(0, offset)))
            offset = builder.add(offset, arguments[2])
        sums = builder.fmul(sums, along)
        return reduce(
            builder.fadd, [builder.extract_element(sums, index(i)) for i in range(_WIDTH)]
        )

    return types.float64(grid, types.int64, types.int64, weights), generate


patch_sum: Any = intrinsic(_typed_patch_sum)


@njit(cache=True)
def _exercise(grid: Any, weights: Any) -> float:
    return patch_sum(grid, 0, _WIDTH, weights)


def works() -> bool:
    grid = np.arange(float(_WIDTH**2)).reshape(_WIDTH, _WIDTH)
    return _exercise(grid.ravel(), grid[:2]) == grid[0] @ grid @ grid[1]
