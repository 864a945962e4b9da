"""How well each sample's neighbours on a map predict features that the map has not seen."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, combined_codes, load_rows
from ..joint.counts import JointCounts
from ..joint.weights import nuisances
from ..kmeans import averaging
from ..model.counts import Counts
from ..runtime.interrupts import interruptible
from ..runtime.threads import Workers
from .dealing import divisible, has_depths, in_held_quarter
from .halves import judged_rows

N_NEIGHBORS = 20
_FEWEST_HELD = 4  # Of features, for a standard error.
_MOST_FEATURES, _FEWEST_WITH_COUNTS = 600, 10  # Rarer features add more noise than evidence.
# The neighbours' mean is shrunk to the common one, as if by so many average samples. Each feature
# takes the best of these, and the last all but ignores the neighbours.
_PRIORS = 1, 8, 64, 1e5
_ROUNDS = 10  # Of the regression on batches and covariates.
_TINY = 1e-9


@dataclass(frozen=True)
class HeldOut:
    """One modality's held-out features, and what is expected of them without a map."""

    samples: Array  # By row, its row on the maps.
    counts: Array
    expected: Array
    typical: Array  # By feature, the mean count at the median size.
    logs: Array  # Of the normalised counts, less what depth, batches and covariates explain.

    @classmethod
    def of(
        cls, held: csr_matrix, sizes: Array, whole: Counts, rows: Array, samples: Array
    ) -> "HeldOut":
        """The `rows` of the `whole` have these held-out counts, and positive `sizes`."""
        n_with_counts = held.getnnz(axis=0)
        commonest = np.argsort(-n_with_counts, kind="stable")[:_MOST_FEATURES]
        counts = held[:, commonest[n_with_counts[commonest] >= _FEWEST_WITH_COUNTS]].toarray()
        counts, relative = counts.astype(np.float64), sizes / np.median(sizes)
        typical = counts.sum(axis=0) / relative.sum()
        expected = _regressed(counts, np.outer(relative, typical), whole, rows)
        # Log values follow depth, and so would reward a map for drawing it.
        design = np.hstack([nuisances(whole, rows), np.vander(np.log(relative), 4)])
        logs = np.log1p(counts / relative[:, None])
        return cls(
            samples, counts, expected, typical, logs - design @ np.linalg.lstsq(design, logs)[0]
        )

    def explained(self, graph: csr_matrix) -> Array:
        """Return two rows by feature: its share of Poisson deviance, and of the logs' variance."""
        near = graph[self.samples][:, self.samples]
        seen, foreseen, logs = near @ self.counts, near @ self.expected, near @ self.logs
        n_near = near @ np.ones((len(self.samples), 1))
        losses = [
            self._losses(
                (seen + prior * self.typical) / (foreseen + prior * self.typical),
                logs / (n_near + prior),
            )
            for prior in _PRIORS
        ]
        without_map = self._losses(1.0, 0.0)
        return (without_map - np.min(losses, axis=0)) / np.maximum(without_map, 1e-3)

    def _losses(self, folds: Array | float, logs: Array | float) -> Array:
        counts, means = self.counts, self.expected * folds + _TINY
        deviances = counts * np.log((counts + _TINY) / means) - counts + means
        return np.array([deviances.sum(axis=0), np.sum((self.logs - logs) ** 2, axis=0)])


@dataclass(frozen=True)
class Visible:
    """The features of one modality that the maps are made from."""

    samples: Array  # By row, its row on the maps.
    counts: csr_matrix
    columns: Array  # Among the modality's features.
    has_depths: bool
    nuisances: Array


@dataclass(frozen=True)
class Parted:
    """Some samples, with their features parted into those that are shown and those that judge."""

    rows: Array
    parts: dict[str, Visible]
    held: list[HeldOut]

    def explained(self, graph: csr_matrix) -> Array:
        """As for one modality, with the features of all side by side."""
        return np.hstack([held.explained(graph) for held in self.held])


@interruptible
def hold_out(counts: JointCounts, most_samples: int, seed: int, workers: Workers) -> Parted:
    """Load a sample, and set a quarter of each modality's features aside."""
    rows, rng = judged_rows(counts, True, seed, most_samples), np.random.default_rng([seed, 16])
    to_part = divisible({name: part.survey for name, part in counts.parts.items()})
    loaded, is_shown = {}, np.zeros(counts.n_samples, bool)
    for name, part in counts.parts.items():
        own = np.flatnonzero(np.isin(counts.samples[name], rows))
        if len(own):
            matrix = load_rows(part.source, workers, own)
            is_held = in_held_quarter(part.survey, rng) & (name in to_part)
            columns = np.flatnonzero(~is_held & (matrix.getnnz(axis=0) > 0))
            has_counts = matrix[:, columns].getnnz(axis=1) > 0
            if has_counts.sum() > N_NEIGHBORS:
                loaded[name] = matrix[has_counts], own[has_counts], columns, is_held
                is_shown[counts.samples[name][own[has_counts]]] = True
    rows = np.flatnonzero(is_shown)
    parts, held = {}, []
    for name, (matrix, own, columns, is_held) in loaded.items():
        part, visible = counts.parts[name], matrix[:, columns]
        samples = np.searchsorted(rows, counts.samples[name][own])
        is_sized = has_depths(part.modality)
        parts[name] = Visible(samples, visible, columns, is_sized, nuisances(part, own))
        sizes = np.ravel(visible.sum(axis=1, dtype=float)) if is_sized else np.ones(len(own))
        held.append(HeldOut.of(matrix[:, is_held], sizes, part, own, samples))
    n_held = sum(len(each.typical) for each in held)
    if len(rows) < 3 * N_NEIGHBORS or n_held < _FEWEST_HELD:
        raise ValueError(
            f"Cannot tell: it takes {3 * N_NEIGHBORS} distinct samples with counts, and "
            f"{_FEWEST_HELD} held-out features that {_FEWEST_WITH_COUNTS} samples have. There are "
            f"{len(rows)} and {n_held}."
        )
    return Parted(rows, parts, held)


def _regressed(counts: Array, expected: Array, whole: Counts, rows: Array) -> Array:
    """Fit the effects of batches and covariates, one at a time, by Poisson regression."""
    batches = [] if whole.batches is None else [combined_codes(whole.batches[rows])]
    covariates = [] if whole.covariates is None else list(whole.covariates[rows].T)
    for _ in range(_ROUNDS if covariates else 1):
        for values in covariates:
            scores = (values - values.mean()) / (values.std() + 1e-300)
            slopes = scores @ (counts - expected) / (scores**2 @ expected + _TINY)
            expected = expected * np.exp(np.outer(scores, slopes).clip(-1, 1))
        for codes in batches or [np.zeros(len(rows), int)]:
            means = averaging(codes)
            expected = expected * (means @ counts / (means @ expected + 1e-300))[codes]
    return expected
