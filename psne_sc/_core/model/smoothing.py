"""Decide how far to pool, by how well a sample's neighbours predict its counts."""

from functools import partial

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix
from scipy.spatial import KDTree

from ..arrays import Array, CountSource, evenly_spaced, sample_rows
from ..runtime.threads import Workers
from .rank import MOST_FACTORS, poisson_share, residual_directions
from .windows import RADIUS, Places, falloff, window_sizes

# The choice is made on patches of nearby samples, which bounds its time.
_PATCHES, _PATCH_SIZE = 20, 1000
_MOST_PAIRS = 4_000_000
# Adjacent samples share bursts and spilt molecules, which are noise. So they are held out together
# with the sample, out to this many times the usual spacing.
_HELD_OUT = 1.25  # On a square grid, that leaves the diagonal neighbours in.
_WIDTHS = 2 ** np.arange(-0.5, 7, 0.25)  # In spacings.
MOST_IN_CHOSEN_WINDOW = 500  # The time to pool grows with it.
# Over time, a window's effective sample size (Kish's) is this share of its samples.
_WEIGHTS = falloff(np.linspace(-RADIUS, RADIUS, 1000))
_EFFECTIVE_SHARE = _WEIGHTS.mean() ** 2 / np.mean(_WEIGHTS**2)
_MARGIN = 4.0  # Deviations beyond the edge of chance, which the largest eigenvalue scatters about.
# The likelihood is flat near its peak, and of widths that predict alike the widest is least noisy.
# This share of its gain may be lost in time. In space, where a window fills far faster, less.
_GAIN_GIVEN_UP = 0.064
# Over time, a wider window would only blur once Poisson noise is this small beside the signal.
_LITTLE_NOISE = 0.05
_SHOWN_DIRECTIONS = 4  # A map shows little more than the few best predicted directions.
_SAMPLES_PER_COMPONENT = 30  # With fewer, chance would predict much of the components.
# Over time, totals are signal if neighbours predict this share of their variance beyond Poisson's.
_PREDICTED_TOTALS = 1 / 3


def totals_are_signal(places: Places, totals: Array, seed: int, workers: Workers) -> bool:
    """Whether neighbours predict the totals, so that size factors would divide signal away."""
    rows = _patches(places, np.random.default_rng([seed, 5]))
    places, totals = places[rows], totals[rows]
    step, centred = spacing(places), (totals - totals.mean())[:, None]
    pairs = _Pairs(places, step * _WIDTHS[::4], step, seed, _MOST_PAIRS // 4)
    gain = max(workers.run([partial(pairs.gain, centred, width) for width in pairs.widths]))
    beyond_poisson = totals.var() - totals.mean()
    return bool(-np.expm1(-2 * gain) * totals.var() > _PREDICTED_TOTALS * beyond_poisson)


def choose_smoothing(
    counts: CountSource,
    places: Places,
    sizes: Array,
    width: float | None,
    seed: int,
    workers: Workers,
) -> tuple[float, int]:
    """Return the width, given or chosen, and the number of directions that neighbours share.

    If they share none, the width is 0.
    """
    rows = _patches(places, np.random.default_rng([seed, 5]))
    return counts.apply(partial(_choose, places[rows], sizes[rows], width, seed), rows, workers)


def spacing(places: Places) -> float:
    """The usual distance to the samples all around one: two in time, four in a plane."""
    distinct = np.unique(places.in_units(1, places.extent), axis=0)
    around = np.arange(2, 2 * places.coordinates.shape[1] + 2)
    distances = KDTree(distinct).query(distinct[evenly_spaced(len(distinct), 5000)], around)[0]
    distances[distances >= places.extent] = 0  # These are in another group.
    farthest = distances.max(axis=1)
    return float(np.median(farthest[farthest > 0])) if farthest.any() else 1.0


def _patches(places: Places, rng: np.random.Generator) -> Array:
    rows = np.arange(len(places.groups))
    if len(rows) <= _PATCHES * _PATCH_SIZE:
        return rows
    points = places.in_units(1, places.extent)
    seeds = points[sample_rows(rows, _PATCHES, rng)]
    return np.unique(KDTree(points, balanced_tree=False).query(seeds, _PATCH_SIZE)[1])


def _choose(
    places: Places,
    sizes: Array,
    width: float | None,
    seed: int,
    counts: csr_matrix,
    workers: Workers,
) -> tuple[float, int]:
    step = spacing(places)
    rng = np.random.default_rng([seed, 6])
    components, noise_shares = _principal_components(counts, sizes, rng, workers)
    if width is None:
        pairs = _Pairs(places, step * _WIDTHS, step, seed)
        noise_share = float(noise_shares[:_SHOWN_DIRECTIONS].mean())
        widths = [_best_width(components, noise_share, pairs, workers), step * _WIDTHS[0]]
    else:
        widths = [width]
    # A chosen width is judged as a given one is, so that passing it repeats the result.
    for width in widths:
        pairs = _Pairs(places, np.array([width]), step, seed)
        if n_smooth := pairs.count_shared_directions(components, width):
            return float(width), n_smooth
    return 0.0, 0


def _principal_components(
    counts: csr_matrix, sizes: Array, rng: np.random.Generator, workers: Workers
) -> tuple[Array, Array]:
    """The samples along the leading directions of their residuals, which know nothing of places.

    Also returns the share of each direction's variance that is Poisson noise.
    """
    mean_rates = (counts.T @ np.ones(len(sizes)) + 1e-3) / (sizes.sum() or 1)
    vectors, values = residual_directions(counts, sizes, mean_rates, MOST_FACTORS, rng, workers)
    rank = max(int((values > 1e-3 * values[0]).sum()), 1)
    n_components = min(rank, MOST_FACTORS, len(sizes) // _SAMPLES_PER_COMPONENT + 1)
    components = (vectors - vectors.mean(axis=0))[:, :n_components] * np.float32(
        np.sqrt(len(sizes))
    )
    variances = values[:n_components] ** 2 / len(sizes)
    return components, poisson_share(counts, sizes, mean_rates) / (variances + 1e-30)


def _best_width(components: Array, noise_share: float, pairs: "_Pairs", workers: Workers) -> float:
    tasks = [partial(pairs.gain, components, width) for width in pairs.widths]
    gains = np.maximum(workers.run(tasks, "choosing a width"), 0)
    enough = (1 - _GAIN_GIVEN_UP / pairs.n_dimensions**2) * gains.max()
    last = np.flatnonzero(gains >= enough)[-1]
    around = [min(last + 1, len(gains) - 1), last]
    width = np.interp(enough, gains[around], pairs.widths[around])
    if pairs.n_dimensions == 1:
        n_needed = noise_share / max(1 - noise_share, 1e-9) / _LITTLE_NOISE
        deep_enough = np.interp(n_needed, pairs.effective_sizes, pairs.widths)
        width = min(width, max(deep_enough, pairs.widths[gains.argmax()]))
    return float(f"{width:.3g}")


class _Pairs:
    """Test samples, and the neighbours that may predict them at each of some widths."""

    def __init__(
        self, places: Places, widths: Array, step: float, seed: int, most: int = _MOST_PAIRS
    ) -> None:
        # A window that hardly reaches past the adjacent samples must be judged by them.
        gap = _HELD_OUT * step if widths[-1] > step else -1.0
        rng = np.random.default_rng([seed, 7])
        points = places.in_units(1, 2 * RADIUS * widths[-1])
        tree, rows = KDTree(points), np.arange(len(points))
        n_pooled = window_sizes(tree, widths)
        # A window must leave most of the samples outside it, or nothing is left to compare.
        fits = n_pooled <= max(min(MOST_IN_CHOSEN_WINDOW, len(points) / 5), n_pooled[0])
        self.widths, self.n_dimensions = widths[fits], places.coordinates.shape[1]
        self.effective_sizes = _EFFECTIVE_SHARE * n_pooled[fits]
        self._tested = sample_rows(rows, int(most / n_pooled[fits][-1]) + 1, rng)
        pairs = KDTree(points[self._tested]).sparse_distance_matrix(
            tree, RADIUS * self.widths[-1], output_type="ndarray"
        )
        pairs = pairs[self._tested[pairs["i"]] != pairs["j"]]
        self._adjacent, pairs = pairs[pairs["v"] <= gap], pairs[pairs["v"] > gap]
        self._pairs = pairs[np.argsort(pairs["v"], kind="stable")]
        self._shape = len(self._tested), len(points)

    def _weights(self, width: float) -> coo_matrix:
        pairs = self._pairs[: np.searchsorted(self._pairs["v"], RADIUS * width)]
        weights = falloff(pairs["v"] / width).astype(np.float32)
        return coo_matrix((weights, (pairs["i"], pairs["j"])), self._shape)

    def gain(self, values: Array, width: float) -> float:
        """The held-out log likelihood that the neighbours' mean gains for centred Gaussian values.

        It is per sample, from the largest canonical correlations.
        """
        weights = self._weights(width).tocsr()
        sums = weights @ np.ones(len(values), np.float32)
        predicted = (weights @ values) / (sums + 1e-30)[:, None]
        both, n = np.hstack([values[self._tested], predicted]).astype(float), values.shape[1]
        moments = both.T @ both
        moments += np.diag(1e-6 * moments.diagonal() + 1e-30)
        own, near = np.linalg.cholesky(moments[:n, :n]), np.linalg.cholesky(moments[n:, n:])
        cross = np.linalg.solve(own, np.linalg.solve(near, moments[n:, :n]).T)
        shares = np.linalg.svd(cross, compute_uv=False)[:_SHOWN_DIRECTIONS] ** 2
        return float(-np.log1p(-np.clip(shares, 0, 1 - 1e-6)).sum() / 2)

    def count_shared_directions(self, components: Array, width: float) -> int:
        """In how many directions neighbours' whitened components covary more than by chance."""
        weights = self._weights(width)
        covariance = components[self._tested].T @ (weights.tocsr() @ components)
        n_samples, n_components = components.shape
        # By chance, it is a random symmetric matrix with entries of this variance, whose
        # eigenvalues end at twice the root of its size (Wigner).
        squares = np.einsum("ij,ij->i", components, components) / n_components
        variance = weights.data**2 @ (squares[self._tested][weights.row] * squares[weights.col])
        edge = (2 * np.sqrt(n_components) + _MARGIN) * np.sqrt(variance)
        # Wide windows are few, which skews the eigenvalues upwards (Marchenko and Pastur).
        edge += n_components * weights.data.sum() / n_samples
        # Noise that adjacent samples share raises the variance of every sum over a window.
        shared = np.vdot(
            components[self._tested[self._adjacent["i"]]], components[self._adjacent["j"]]
        )
        edge *= 1 + max(shared, 0) / (n_components * len(self._tested))
        return int((np.linalg.eigvalsh((covariance + covariance.T) / 2) > edge + 1e-9).sum())
