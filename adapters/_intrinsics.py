"""Processor instructions that Numba does not offer. They are written in LLVM's portable form."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

TILE = 8
WORD, VECTOR = ir.IntType(32), ir.VectorType(ir.DoubleType(), TILE)


def spread(builder: Any, value: Any) -> Any:
    """A vector with the value in every lane."""
    single = builder.insert_element(ir.VectorType(value.type, TILE)(ir.Undefined), value, WORD(0))
    return builder.shuffle_vector(single, single, ir.VectorType(WORD, TILE)([0] * TILE))


def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Ask for the element at a flat index to be brought into the cache. An index out of range is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(start, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, WORD, WORD, WORD])
        instruction = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(instruction, [address, WORD(0), WORD(2), WORD(1)])  # to read, into the second level, as data

    return types.void(array, types.intp), generate


def _add_tile(typing_context: Any, tiles: Any, tile: Any, rows: Any, first: Any, end: Any, top: Any, left: Any) -> Any:
    """``tiles[tile] += rows[first:end, top:top + 8].T @ rows[first:end, left:left + 8]``, in float64."""
    if not all(array.layout == "C" and array.dtype == types.float64 for array in (tiles, rows)):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        tile, _, first, end, top, left = arguments[1:]
        source, index = context.make_array(rows)(context, builder, arguments[2]), tile.type
        target = builder.gep(
            context.make_array(tiles)(context, builder, arguments[0]).data,
            [builder.mul(tile, index(TILE * TILE))],
        )

        def vector_at(start: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(start, [offset]), VECTOR.as_pointer())

        places = [vector_at(target, index(j * TILE)) for j in range(TILE)]
        sums = [cgutils.alloca_once_value(builder, builder.load(place, align=8)) for place in places]
        with cgutils.for_range(builder, end, start=first) as loop:
            row = builder.gep(source.data, [builder.mul(loop.index, builder.extract_value(source.shape, 1))])
            right = builder.load(vector_at(row, left), align=8)
            for j, total in enumerate(sums):
                entry = builder.load(builder.gep(row, [builder.add(top, index(j))]))
                product = builder.fmul(spread(builder, entry), right, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for place, total in zip(places, sums, strict=True):
            builder.store(builder.load(total), place, align=8)

    return types.void(tiles, types.intp, rows, *[types.intp] * 4), generate


prefetch: Any = intrinsic(_prefetch)
add_tile: Any = intrinsic(_add_tile)
