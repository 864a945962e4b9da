"""From a few samples that share outlier genes to a type: a Poisson mixture of two parts."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array
from ..kmeans import squared_distances
from ..runtime.threads import Workers
from ..tallies import all_gene_totals, gene_totals, submatrix
from .outliers import FEWEST_MEMBERS, Background, log_likelihood_ratio
from .profiles import RareTypes
from .vetting import has_gap, level_ratios

FEWEST_MARKERS, MOST_MARKERS = 5, 40
_FEWEST_AROUND, _MOST_AROUND = 100, 600  # The samples nearby that a type is compared with.
_ROUNDS = 3
_PENALTY = 2.0  # On the log odds of membership, as counts are not quite Poisson.
_EXCUSED = 5  # Samples that chance may put partly in a type, among the few around it.


@dataclass(frozen=True)
class Candidates:
    """The cores of possible types, among ordinary samples. All arrays are for those samples."""

    cores: list[Array]
    ordinary: Array  # The rows of a random sample.
    sizes: Array
    points: Array
    background: Background
    n_samples: int  # That they were taken from.


def fit_types(candidates: Candidates, counts: csr_matrix, workers: Workers) -> RareTypes | None:
    """Return the candidates that have enough markers, as yet without codes."""
    # Bonferroni's bound, for the genes that have the counts to be tested at all.
    n_tested = int(np.sum(all_gene_totals(counts, workers) > FEWEST_MEMBERS))
    least_ratio = float(np.log(max(n_tested, 1)))

    def fit(one: slice) -> RareTypes | None:
        core = candidates.cores[one.start]
        if (genes := _raised_genes(candidates, core, counts, least_ratio)) is None:
            return None
        centre = np.median(candidates.points[core], axis=0).astype(np.float64)
        squares = squared_distances(candidates.points, centre[None].astype(np.float32))[:, 0]
        reach = 2 * float(np.sort(squares[core])[3 * len(core) // 4]) + 1e-12
        rows = np.append(core, _around(squares, reach, candidates.ordinary, core))
        observed, sizes = submatrix(counts, rows, genes), candidates.sizes[rows]
        if not (rates := _mixture(observed, sizes, len(core), least_ratio)):
            return None
        log_odds = np.log(len(core) / candidates.n_samples) - _PENALTY
        fields = np.maximum(genes, 0), *rates, log_odds, centre, reach, np.zeros(0)
        found = RareTypes(*(np.array([field]) for field in fields))
        # Most candidates are ends of continua. If all plainly are, the counts need no more reading.
        ratios = level_ratios(observed @ np.log(rates[0] / rates[1]), sizes, found)
        ratios = ratios[np.isin(rows, candidates.ordinary, kind="table")]
        return found if has_gap(ratios, len(ratios), _EXCUSED) else None

    fits = workers.over_blocks(fit, len(candidates.cores), 1, "fitting rare types")
    found = [vars(fit).values() for fit in fits if fit]
    return RareTypes(*map(np.concatenate, zip(*found, strict=True))) if found else None


def _raised_genes(
    candidates: Candidates, core: Array, counts: csr_matrix, least_ratio: float
) -> Array | None:
    """The genes that a core has most in excess of its clusters, padded with -1. None if too few."""
    clusters, rates = candidates.background.clusters, candidates.background.rates
    expected = np.bincount(clusters[core], candidates.sizes[core], len(rates)).astype("f4") @ rates
    totals = gene_totals(counts, core)
    genes = np.flatnonzero(totals > np.maximum(expected, FEWEST_MEMBERS))
    ratios = log_likelihood_ratio(totals[genes], expected[genes])
    if np.sum(ratios > least_ratio) < FEWEST_MARKERS:
        return None
    genes = genes[np.argsort(-ratios, kind="stable")[:MOST_MARKERS]]
    return np.append(genes, np.full(MOST_MARKERS - len(genes), -1))


def _around(squares: Array, reach: float, rows: Array, core: Array) -> Array:
    """The nearest of the `rows`, outside the core."""
    rows = rows[~np.isin(rows, core, kind="table")]
    n_near = min(max(int(np.sum(squares[rows] < reach)), _FEWEST_AROUND), _MOST_AROUND, len(rows))
    return rows[np.argpartition(squares[rows], n_near - 1)[:n_near]]


def _mixture(
    counts: Array, sizes: Array, n_core: int, least_ratio: float
) -> tuple[Array, Array] | None:
    """Return the members' rates and the others', starting from the first rows as members."""
    is_member = np.arange(len(sizes)) < n_core
    for _ in range(_ROUNDS):
        n_members = int(is_member.sum())
        if not FEWEST_MEMBERS <= n_members <= len(sizes) - FEWEST_MEMBERS:
            return None
        own, exposure = counts[is_member], sizes[is_member].sum()
        totals = own.sum(axis=0)
        usual = (counts[~is_member].sum(axis=0) + 1) / sizes[~is_member].sum()
        # A quasi-likelihood test, so that a gene which bursts in a few members is no marker.
        pearson = (1 / sizes[is_member]) @ own**2 * exposure / (totals + 1e-9) - totals
        dispersion = np.maximum(pearson / (n_members - 1), 1)
        is_marker = log_likelihood_ratio(totals, usual * exposure) > least_ratio * dispersion
        if is_marker.sum() < FEWEST_MARKERS:
            return None
        rates = np.where(is_marker, totals / exposure, usual)
        scores = counts @ np.log(rates / usual)
        is_member = scores - sizes * (rates - usual).sum() > np.log(len(sizes) / n_members)
    return rates, usual
