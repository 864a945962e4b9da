"""Repulsion in two dimensions by FFT interpolation.

The force is -1/2 the slope of the potential sum_j u(x - x_j), so one convolution gives both it and
Z. Points are spread to a grid and read back with cubic B-splines, whose blur the kernel undoes.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import prod

import numpy as np
from scipy import fft

from ..arrays import Array
from ..runtime.compiled import inlined, kernel
from ..runtime.threads import Workers

_SPACING = 0.4
_LEAST_NODES = 64
_MARGIN = 5
_BLOCK = 12_000  # Points. Each block that is spread has a grid of its own, so it may be larger.


@dataclass(frozen=True)
class Grid:
    """Evenly spaced nodes that cover the points."""

    origin: Array
    spacing: float
    shape: tuple[int, int]

    @classmethod
    def around(cls, points: Array) -> "Grid":
        low = points.min(axis=1)
        spans = (points.max(axis=1) - low).astype(float)
        # A small map gets a finer grid. Few sizes and spacings occur, so kernels are reused.
        halvings = np.floor(np.log2(_LEAST_NODES * _SPACING / max(spans.max(), 0.1)))
        spacing = _SPACING / 2 ** max(halvings, 0)
        rows, columns = (32 * int((span / spacing + _MARGIN) // 32 + 1) for span in spans)
        return cls(low - np.float32(1.5 * spacing), float(spacing), (rows, columns))


def grid_repulsion(points: Array, grid: Grid, push: Array, workers: Workers) -> None:
    """Fill `push`."""
    n_points, place = points.shape[1], (points, grid.origin, np.float32(1 / grid.spacing))

    def spread(some: slice) -> Array:
        density = np.zeros(grid.shape, np.float32)
        _spread(*place, density, some.start, some.stop)
        return density

    parts = workers.over_blocks(spread, n_points, max(_BLOCK, prod(grid.shape)))
    potential = _convolved(sum(parts[1:], parts[0]), grid)
    workers.over_blocks(
        lambda some: _gather(*place, potential, push, some.start, some.stop), n_points, _BLOCK
    )


def _convolved(density: Array, grid: Grid) -> Array:
    rows, columns = grid.shape
    padded = fft.next_fast_len(rows, real=True) * 2, fft.next_fast_len(columns, real=True) * 2
    # One axis at a time, to skip the rows that hold only padding.
    spectrum = fft.fft(fft.rfft(density, padded[1], workers=1), padded[0], axis=0, workers=1)
    spectrum *= _kernel_transform(padded, grid.spacing)
    spectrum = fft.ifft(spectrum, axis=0, overwrite_x=True, workers=1)[:rows]
    return fft.irfft(spectrum, padded[1], workers=1)


@lru_cache(maxsize=2)
def _kernel_transform(shape: tuple[int, int], spacing: float) -> Array:
    """Return the spectrum of u, divided by the splines' blur."""
    x, y = (np.arange(size // 2 + 1, dtype=np.float32) for size in shape)
    quadrant = 1 / (1 + spacing**2 * (x[:, None] ** 2 + y**2))
    transform = fft.dctn(quadrant, type=1, workers=1)  # The FFT of an even function.
    for axis, frequencies in enumerate((x / shape[0], y / shape[1])):
        blur = sum(np.sinc(frequencies + alias) ** 8 for alias in range(-2, 3))
        transform /= np.expand_dims(blur, 1 - axis)
    return np.vstack([transform, transform[-2:0:-1]])


@inlined
def _spline(t: np.float32) -> tuple[np.float32, ...]:
    s = np.float32(1) - t
    sixth, half, two_thirds = np.float32(1 / 6), np.float32(0.5), np.float32(2 / 3)
    return (
        sixth * s * s * s,
        two_thirds - t * t + half * t * t * t,
        two_thirds - s * s + half * s * s * s,
        sixth * t * t * t,
    )


@inlined
def _spline_slope(t: np.float32) -> tuple[np.float32, ...]:
    s = np.float32(1) - t
    half, three_halves = np.float32(0.5), np.float32(1.5)
    return -half * s * s, three_halves * t * t - t - t, s + s - three_halves * s * s, half * t * t


@kernel
def _spread(
    points: Array, origin: Array, scale: float, density: Array, start: int, stop: int
) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        x, y = (points[0, i] - origin[0]) * scale, (points[1, i] - origin[1]) * scale
        row, column = np.uint32(x - 1), np.uint32(y - 1)
        along_x, along_y = _spline(x - np.float32(row + 1)), _spline(y - np.float32(column + 1))
        for a in range(4):
            for b in range(4):
                density[row + a, column + b] += along_x[a] * along_y[b]


@kernel
def _gather(
    points: Array, origin: Array, scale: float, potential: Array, push: Array, start: int, stop: int
) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        x, y = (points[0, i] - origin[0]) * scale, (points[1, i] - origin[1]) * scale
        row, column = np.uint32(x - 1), np.uint32(y - 1)
        x, y = x - np.float32(row + 1), y - np.float32(column + 1)
        along_x, along_y = _spline(x), _spline(y)
        slope_x, slope_y = _spline_slope(x), _spline_slope(y)
        value = rise_x = rise_y = np.float32(0)
        for a in range(4):
            level = rise = np.float32(0)
            for b in range(4):
                level += along_y[b] * potential[row + a, column + b]
                rise += slope_y[b] * potential[row + a, column + b]
            value += along_x[a] * level
            rise_x += slope_x[a] * level
            rise_y += along_x[a] * rise
        push[0, i], push[1, i] = -0.5 * scale * rise_x, -0.5 * scale * rise_y
        push[2, i] = value - np.float32(1)  # Without the point's own u.
