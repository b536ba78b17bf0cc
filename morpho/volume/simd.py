"""The one vector operation that numba's compiler does not find by itself.

It vectorises long loops only, and the ball around a point is about ten voxels wide. The operation
is stated in LLVM's portable vector type, which becomes AVX-512, AVX2 or NEON code.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

SIDE = 4
LANES = SIDE * SIDE


def _lower_tile(
    _typing: Any, target: Any, start: Any, base: Any, y: Any, step_y: Any, z: Any, step_z: Any
) -> Any:
    """Lower the squared distances of a tile, in compiled code. Bounds are not checked.

    For each j and k below SIDE, the float32 ``target[start + j * SIDE + k]`` becomes at most
    ``base + (y + j * step_y)**2 + (z + k * step_z)**2``.
    """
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
