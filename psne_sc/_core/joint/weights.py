"""How much each modality counts: the ratio of what held-out counts predict of it to the rest.

Depth and variance say little, since noise has both. What is real shows in counts that played no
part in the estimate: in the other half of the modality's features, or in another modality.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, combined_codes, sample_rows
from ..evidence.dealing import in_second_half
from ..fitted import FittedRates
from ..kmeans import squared_distances
from ..model.counts import Counts
from ..model.rank import residual_directions
from ..runtime.threads import Workers
from .counts import JointCounts

_MOST_SAMPLES, _NEIGHBORS = 1500, 15
# Two antibodies may say nothing of each other. What another modality predicts of them is real too,
# but counts less, since that modality holds it already.
_BY_OTHERS = 0.25
# Tags give most samples one feature with most counts. Two such features could be CD4 and CD8.
_MOSTLY, _UNRELATED = 0.8, 0.05


@dataclass(frozen=True)
class Evidence:
    """What is known of a modality's signal. The shares are of variance."""

    variance: float
    coverage: float  # The share of the samples that have it.
    by_itself: float  # The share of one half of the features that the other half predicts.
    by_others: float  # The greatest share that another modality predicts.
    is_one_hot: bool

    @property
    def signal(self) -> float:
        """The ratio of signal to noise. Its bounds are what a sample of this size can tell."""
        share = max(self.by_itself, _BY_OTHERS * self.by_others)
        share = min(max(share, 1 / _MOST_SAMPLES), 1 - 1 / _MOST_SAMPLES)
        return self.coverage * share / (1 - share)

    @property
    def looks_like_tags(self) -> bool:
        """Hashtags and guides sort the samples into groups of which nothing else knows."""
        return self.is_one_hot and self.by_others < _UNRELATED


def weigh(
    counts: JointCounts,
    rates: dict[str, FittedRates],
    seed: int,
    workers: Workers,
) -> dict[str, Evidence]:
    """Gather the evidence on some of the samples."""
    found, own_rows = {}, counts.own_rows
    for name, part in counts.parts.items():
        if part.originals is not None:  # Copies would predict each other's noise.
            own_rows[name][counts.samples[name][part.originals != np.arange(len(part.sizes))]] = -1
    for name, own in own_rows.items():
        rng = np.random.default_rng([seed, 11])
        rows = np.sort(own[sample_rows(np.flatnonzero(own >= 0), _MOST_SAMPLES, rng)])
        fit, part = rates[name][rows], counts.parts[name]
        distinct = part if part.originals is None else part.without_copies(workers)[0]
        in_second = in_second_half(distinct.survey, fit.model.genes)
        task = partial(_within, fit, in_second, nuisances(part, rows), part.sizes[rows], rng)
        by_itself, is_one_hot = part.source.only(fit.model.genes).apply(task, rows, workers)
        by_others = [0.0]
        for other in own_rows.keys() - {name}:
            both = np.flatnonzero((own >= 0) & (own_rows[other] >= 0))
            both = sample_rows(both, _MOST_SAMPLES, np.random.default_rng([seed, 11]))
            predictors = rates[other][own_rows[other][both]].points()
            by_others.append(predicted_share(rates[name][own[both]].points(), predictors))
        variance = float(fit.points().var(axis=0, dtype=np.float64).sum())
        found[name] = Evidence(
            variance, len(part.sizes) / counts.n_samples, by_itself, max(by_others), is_one_hot
        )
    return found


def predicted_share(targets: Array, predictors: Array) -> float:
    """Return the squared correlation of the targets with their means over the predictors' kNN."""
    k = min(_NEIGHBORS, len(targets) // 3)
    if k < 1:
        return 0.0
    squares = squared_distances(predictors, predictors)
    np.fill_diagonal(squares, np.inf)
    targets = targets - targets.mean(axis=0, dtype=np.float64)
    means = targets[np.argpartition(squares, k, axis=1)[:, :k]].mean(axis=1)
    product = max(np.sum(means * targets), 0)
    return float(product**2 / (np.sum(means**2) * np.sum(targets**2) + 1e-300))


def nuisances(counts: Counts, rows: Array) -> Array:
    """The design of what is left out of the map, and so must not pass for signal."""
    batches = np.zeros(len(rows), int) if counts.batches is None else counts.batches[rows]
    codes = combined_codes(batches)
    design = np.eye(codes.max() + 1)[codes]
    if counts.covariates is None:
        return design
    values = counts.covariates[rows] - counts.covariates[rows].mean(axis=0)
    return np.hstack([design, values / (values.std(axis=0) + 1e-300)])


def _within(
    rates: FittedRates,
    in_second: Array,
    design: Array,
    sizes: Array,
    rng: np.random.Generator,
    counts: csr_matrix,
    workers: Workers,
) -> tuple[float, bool]:
    """Each half gets components of its own: the model's loadings have seen the noise of both."""
    if not in_second.any():
        return 0.0, False
    halves = []
    for features in (np.flatnonzero(~in_second), np.flatnonzero(in_second)):
        half, rank = counts[:, features], rates.factors.shape[1]
        # Shares of a common total would predict each other.
        own = np.ravel(half.sum(axis=1)) if np.ptp(sizes) and len(features) > 1 else None
        depths = np.ones(len(sizes), np.float32) if own is None else (own + 1) / (own + 1).mean()
        means = np.ravel(half.mean(axis=0))
        vectors, values = residual_directions(half, depths, means, rank, rng, workers)
        points = (vectors * values)[:, :rank]
        halves.append(points - design @ np.linalg.lstsq(design, points)[0])
    return (predicted_share(*halves) + predicted_share(*halves[::-1])) / 2, _is_one_hot(counts)


def _is_one_hot(counts: csr_matrix) -> bool:
    has_major = 2 * counts.max(axis=1).toarray().ravel() > np.ravel(counts.sum(axis=1))
    turns = np.sort(np.bincount(np.ravel(counts.argmax(axis=1))))
    return bool(has_major.mean() > _MOSTLY > turns[-2:].sum() / turns.sum())
