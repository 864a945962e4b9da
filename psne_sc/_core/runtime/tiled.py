"""Products of a block of rows with a tall, thin matrix, in which no row depends on another.

BLAS rounds a row by its place in the block, as OpenBLAS does with AVX2. A sample's factors would
then depend on how the counts are chunked. Here every entry is summed in one order, and as fast.
"""

from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from ..arrays import Array
from .compiled import kernel

WIDTH = 16  # The matrix is cut into strips of columns, one cache line wide.
# A tile is so many strips times so many rows: as many sums as the registers hold. The later shapes
# take the strips that are left over. The shape changes no sum.
_TILES, _TILES_WITH_AVX512 = ((1, 6),), ((3, 8), (2, 8), (1, 8))
_ROWS_AT_ONCE = 24  # Blocks of a multiple of this fill every tile.


class TiledMatrix:
    """A matrix with rows of zeros added, up to `length`."""

    def __init__(self, matrix: Array) -> None:
        if config.DISABLE_JIT:
            raise RuntimeError(
                "p-SNE needs numba's compiler. Unset NUMBA_DISABLE_JIT, and restart."
            )
        self.length = WIDTH * -(-len(matrix) // WIDTH)
        self._matrix = np.zeros((self.length, matrix.shape[1]), np.float32)
        self._matrix[: len(matrix)] = matrix

    def expand(self, coefficients: Array, out: Array | None = None) -> Array:
        """Return `coefficients @ matrix.T`."""
        return _product(coefficients, self.transposed_strips, out)

    def reduce(self, block: Array) -> Array:
        """Return `block @ matrix`."""
        return _product(block, self.strips, None)[:, : self._matrix.shape[1]]

    @cached_property
    def strips(self) -> Array:
        return _cut(self._matrix)

    @cached_property
    def transposed_strips(self) -> Array:
        return _cut(self._matrix.T)


def aligned(*shape: int) -> Array:
    """Return an empty array of float32 that starts on a cache line."""
    memory = np.empty(prod(shape) + WIDTH, np.float32)
    first = -(memory.ctypes.data // memory.itemsize) % WIDTH
    return memory[first : first + prod(shape)].reshape(shape)


def _cut(matrix: Array) -> Array:
    """Return strips x rows x `WIDTH` columns."""
    padded = np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % WIDTH)))
    strips = aligned(padded.shape[1] // WIDTH, len(matrix), WIDTH)
    strips[:] = padded.reshape(len(matrix), len(strips), WIDTH).transpose(1, 0, 2)
    return strips


def _product(rows: Array, strips: Array, out: Array | None) -> Array:
    shape = len(rows), len(strips) * WIDTH
    rows = np.ascontiguousarray(rows, np.float32)
    out = np.empty(shape, np.float32) if out is None else out
    # The tiles check no bounds.
    if rows.shape[1] != strips.shape[1] or out.shape != shape or not out.flags.c_contiguous:
        raise ValueError(f"Cannot multiply {rows.shape} by strips {strips.shape} into {out.shape}.")
    multiply(rows, len(rows), strips, out)
    return out


@kernel
def multiply(rows: Array, n_rows: int, strips: Array, out: Array) -> None:
    """Put `rows[:n_rows] @ strips` in the top left corner of `out`. No bounds are checked."""
    for first in range(0, n_rows, _ROWS_AT_ONCE):
        _multiply_rows(rows, strips, out, first, min(first + _ROWS_AT_ONCE, n_rows))


@intrinsic
def _multiply_rows(_: Any, rows: Any, strips: Any, out: Any, start: Any, stop: Any) -> Any:
    """`out[start:stop] = rows[start:stop] @ strips`.

    It is spelled out in vectors, since numba's loops do not keep the sums in registers.
    """
    if {rows.dtype, strips.dtype, out.dtype} != {types.float32}:
        return None
    return types.void(rows, strips, out, types.intp, types.intp), _emit_tiles


def _emit_tiles(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    builder.function.attributes.add("noinline")  # Each copy would take time to compile.
    rows, strips, out = (
        context.make_array(kind)(context, builder, array)
        for kind, array in zip(signature.args[:3], arguments[:3], strict=True)
    )
    (start, stop), (n_strips, depth, _) = arguments[3:], cgutils.unpack_tuple(builder, strips.shape)
    vector, index = ir.VectorType(ir.FloatType(), WIDTH), depth.type

    def pointers(array: Any, numbers: list[Any], step: Any) -> list[Any]:
        return [builder.gep(array.data, [builder.mul(number, step)]) for number in numbers]

    def vector_at(pointer: Any, place: Any) -> Any:
        return builder.gep(builder.bitcast(pointer, vector.as_pointer()), [place])

    def spread(number: Any) -> Any:
        first = builder.insert_element(vector(None), number, index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))

    def tile(own_rows: list[Any], own_strips: list[Any]) -> None:
        left = pointers(rows, own_rows, builder.extract_value(rows.shape, 1))
        right = pointers(strips, own_strips, builder.mul(depth, index(WIDTH)))
        sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in right] for _ in left]
        with cgutils.for_range(builder, depth) as loop:
            values = [builder.load(vector_at(strip, loop.index), align=4) for strip in right]
            for row, totals in zip(left, sums, strict=True):
                weight = spread(builder.load(builder.gep(row, [loop.index])))
                for value, total in zip(values, totals, strict=True):
                    term = builder.fmul(weight, value, flags=["contract"])
                    term = builder.fadd(builder.load(total), term, flags=["contract"])
                    builder.store(term, total)
        targets = pointers(out, own_rows, builder.extract_value(out.shape, 1))
        for target, totals in zip(targets, sums, strict=True):
            for strip, total in zip(own_strips, totals, strict=True):
                builder.store(builder.load(total), vector_at(target, strip), align=4)

    def held(row: Any) -> Any:
        """Where the rows end, a tile repeats the first one."""
        return builder.select(builder.icmp_signed("<", row, stop), row, start)

    done, has_avx512 = index(0), "+avx512f" in context.codegen().magic_tuple()[2]
    for width, height in _TILES_WITH_AVX512 if has_avx512 else _TILES:
        end = builder.sub(n_strips, builder.urem(builder.sub(n_strips, done), index(width)))
        with (
            cgutils.for_range_slice(builder, done, end, index(width)) as (strip, _),
            cgutils.for_range_slice(builder, start, stop, index(height)) as (row, _),
        ):
            own_rows = [held(builder.add(row, index(step))) for step in range(height)]
            tile(own_rows, [builder.add(strip, index(step)) for step in range(width)])
        done = end
