"""The one vector operation that numba's compiler does not find by itself.

It vectorises long loops only, and the ball around a point is about ten voxels wide. The operation
is stated in LLVM's portable vector type, which becomes AVX-512, AVX2 or NEON code.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

SIDE = 4
LANES = SIDE * SIDE  # as in distance.py


def _lower_tile(
    _typing: Any, target: Any, start: Any, base: Any, y: Any, step_y: Any, z: Any, step_z: Any
) -> Any:
    floats = types.float32[::1]

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        vector, index = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)

        def repeated(value: Any) -> Any:
            first = builder.insert_element(vector(None), value, index(0))
            return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)(None))

        def squares(origin: Any, step: Any, counts: list[int]) -> Any:
            offsets = builder.fadd(repeated(origin), builder.fmul(repeated(step), vector(counts)))
            return builder.fmul(offsets, offsets)

        array, offset, along_x, to_y, size_y, to_z, size_z = arguments
        along_y = squares(to_y, size_y, [lane // SIDE for lane in range(LANES)])
        along_z = squares(to_z, size_z, [lane % SIDE for lane in range(LANES)])
        new = builder.fadd(builder.fadd(along_y, along_z), repeated(along_x))
        data = context.make_array(floats)(context, builder, array).data
        tile = builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())
        old = builder.load(tile, align=4)
        builder.store(builder.select(builder.fcmp_ordered("<", new, old), new, old), tile, align=4)

    return types.void(floats, types.intp, *[types.float32] * 5), emit


# numba's cache of a caller does not notice edits here: delete __pycache__ after making one.
lower_tile: Any = intrinsic(_lower_tile)


@njit(cache=True)
def _exercise(target: Any, one: Any) -> None:
    lower_tile(target, 0, one, one, one, one, one + one)


def works() -> bool:
    target, (j, k) = np.full(LANES, 30, np.float32), np.divmod(np.arange(LANES), SIDE)
    _exercise(target, np.float32(1))
    return np.array_equal(target, np.minimum(1 + (1 + j) ** 2 + (1 + 2 * k) ** 2, 30))
