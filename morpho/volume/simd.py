"""The one vector operation that numba's compiler does not find by itself.

It vectorises long loops only, and a row of the ball around a point is about ten voxels. The
operation is stated in LLVM's portable vector type, which becomes AVX-512, AVX2 or NEON code.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 16


@intrinsic
def lower_row(_typing: Any, target: Any, start: Any, row: Any, shift: Any) -> Any:
    """``target[start:][:LANES] = minimum(target[start:][:LANES], row[:LANES] + shift)``.

    For use in compiled code, on contiguous float32 arrays. Bounds are not checked.
    """
    floats = types.float32[::1]

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), LANES)

        def address(array: Any, offset: Any) -> Any:
            data = context.make_array(floats)(context, builder, array).data
            return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())

        where = address(arguments[0], arguments[1])
        old = builder.load(where, align=4)
        values = builder.load(address(arguments[2], ir.IntType(32)(0)), align=4)
        first = builder.insert_element(vector(None), arguments[3], ir.IntType(32)(0))
        shifts = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
        new = builder.fadd(values, shifts)
        builder.store(builder.select(builder.fcmp_ordered("<", new, old), new, old), where, align=4)

    return types.void(floats, types.intp, floats, types.float32), emit
