"""The one compiled loop: a sparse matrix times eight columns. Importing this needs Numba."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from bytewax_graphcpd.core.arrays import Array, Floats

_LANES = 8


@intrinsic
def _sum_row(typing_context: Any, weights: Any, indices: Any, columns: Any, product: Any, row: Any, span: Any) -> Any:
    """Compute product[row] = Σ weights[e] × columns[indices[e]] over a span of entries, in one vector register.

    Numba's own optimiser leaves such a sum scalar, which takes three times as long.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        arrays = zip(signature.args[:4], arguments[:4], strict=True)
        weights, indices, columns, product = (context.make_array(kind)(context, builder, a).data for kind, a in arrays)
        vector, word = ir.VectorType(ir.DoubleType(), _LANES), ir.IntType(32)
        columns, product = (builder.bitcast(data, vector.as_pointer()) for data in (columns, product))
        first, last = cgutils.unpack_tuple(builder, arguments[5])
        total = cgutils.alloca_once(builder, vector)
        builder.store(vector([0.0] * _LANES), total)
        with cgutils.for_range_slice(builder, first, last, first.type(1)) as (entry, _):
            weight = builder.insert_element(vector(None), builder.load(builder.gep(weights, [entry])), word(0))
            spread = builder.shuffle_vector(weight, weight, ir.VectorType(word, _LANES)([0] * _LANES))
            column = builder.load(builder.gep(columns, [builder.load(builder.gep(indices, [entry]))]), align=8)
            builder.store(builder.fadd(builder.load(total), builder.fmul(spread, column)), total)
        builder.store(builder.load(total), builder.gep(product, [arguments[4]]), align=8)

    return numba.void(weights, indices, columns, product, row, span), generate


def _loop(starts: Array, indices: Array, weights: Floats, columns: Floats, product: Floats) -> None:
    for row in range(len(product)):
        _sum_row(weights, indices, columns, product, row, (starts[row], starts[row + 1]))  # type: ignore[call-arg]


try:
    times_eight_columns = numba.njit(nogil=True, cache=True)(_loop)
except RuntimeError:  # There is nowhere to write the cache.
    times_eight_columns = numba.njit(nogil=True)(_loop)
