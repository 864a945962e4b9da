"""Products of a block of rows with a tall, thin matrix, in which no row depends on another.

BLAS rounds a row by its place in the block, as OpenBLAS does with AVX2. A sample's factors would
then depend on how the counts are chunked. Here every entry is summed in one order, and as fast.
"""

from functools import cached_property
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from ..arrays import Array
from .compiled import kernel

# The matrix is cut into strips of columns, one cache line wide. Some rows times a strip are a tile.
_WIDTH, _TILE_ROWS = 16, 8
# A block fits the cache, yet is enough work that threads seldom wait for Python's lock.
_BLOCK_ENTRIES, LEAST_HEIGHT, _MOST_HEIGHT = 262_144, 64, 512


class TiledMatrix:
    """A matrix with rows of zeros added, up to `length`. Blocks of `height` rows are fastest."""

    def __init__(self, matrix: Array) -> None:
        if config.DISABLE_JIT:
            raise RuntimeError(
                "p-SNE needs numba's compiler. Unset NUMBA_DISABLE_JIT, and restart."
            )
        self.length = _WIDTH * -(-len(matrix) // _WIDTH)
        height = 2 ** int(np.log2(_BLOCK_ENTRIES / max(self.length, 1)))
        self.height = min(max(height, LEAST_HEIGHT), _MOST_HEIGHT)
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


def _cut(matrix: Array) -> Array:
    """Return strips x rows x `_WIDTH` columns, starting on a cache line."""
    padded = np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % _WIDTH)))
    n_strips, memory = padded.shape[1] // _WIDTH, np.empty(padded.size + _WIDTH, np.float32)
    first = -(memory.ctypes.data // memory.itemsize) % _WIDTH
    strips = memory[first : first + padded.size].reshape(n_strips, len(matrix), _WIDTH)
    strips[:] = padded.reshape(len(matrix), n_strips, _WIDTH).transpose(1, 0, 2)
    return strips


def _product(rows: Array, strips: Array, out: Array | None) -> Array:
    shape = len(rows), len(strips) * _WIDTH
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
    for first in range(0, n_rows, _TILE_ROWS):
        for strip in range(len(strips)):
            _tile(rows[first:n_rows], strips[strip], out[first:], strip * _WIDTH)


@intrinsic
def _tile(_: Any, rows: Any, strip: Any, out: Any, column: Any) -> Any:
    """`out[:_TILE_ROWS, column : column + _WIDTH] = rows[:_TILE_ROWS] @ strip`.

    It is spelled out in vectors, since numba's loops do not keep the sums in registers.
    """
    if {rows.dtype, strip.dtype, out.dtype} != {types.float32}:
        return None
    return types.void(rows, strip, out, column), _emit_tile


def _emit_tile(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    rows, strip, out = (
        context.make_array(kind)(context, builder, array)
        for kind, array in zip(signature.args[:3], arguments[:3], strict=True)
    )
    n_rows, depth = cgutils.unpack_tuple(builder, rows.shape)
    vector, index = ir.VectorType(ir.FloatType(), _WIDTH), depth.type

    def at(array: Any, row: Any, column: Any, kind: Any) -> Any:
        entry = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)
        return builder.bitcast(builder.gep(array.data, [entry]), kind.as_pointer())

    def spread(number: Any) -> Any:
        first = builder.insert_element(vector(None), number, index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _WIDTH)(None))

    # Where the block ends, the tile's other rows repeat its first, or are skipped.
    wanted = [index(row) for row in range(_TILE_ROWS)]
    held = [builder.select(builder.icmp_signed("<", row, n_rows), row, index(0)) for row in wanted]
    # As many sums at once as the registers hold. That does not change any of them.
    at_once = _TILE_ROWS if "+avx512f" in context.codegen().magic_tuple()[2] else _TILE_ROWS // 2
    for first in range(0, _TILE_ROWS, at_once):
        some = held[first : first + at_once]
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in some]
        is_needed = builder.icmp_signed("<", index(first), n_rows)
        with builder.if_then(is_needed):
            with cgutils.for_range(builder, depth) as loop:
                values = builder.load(at(strip, loop.index, index(0), vector), align=4)
                for row, total in zip(some, sums, strict=True):
                    weight = spread(builder.load(at(rows, row, loop.index, vector.element)))
                    term = builder.fmul(weight, values, flags=["contract"])
                    builder.store(
                        builder.fadd(builder.load(total), term, flags=["contract"]), total
                    )
            for row, total in zip(some, sums, strict=True):
                builder.store(builder.load(total), at(out, row, arguments[3], vector), align=4)
