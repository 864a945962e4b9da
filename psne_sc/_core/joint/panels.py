"""Features that some samples did not measure, which an outer join of data sets fills with zeros.

A panel is a group of samples that measured the same features. Cell types lack features too, but
stray counts blur their zeros. Padding is a block of exact zeros, where all other samples have many.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, combined_codes, evenly_spaced, load_rows, sample_rows
from ..fitted import FittedRates
from ..kmeans import assign, k_means
from ..model.counts import Counts
from ..runtime.threads import Workers

# The search takes some samples, and enough abundant features to hold about 150 counts of each.
_MOST_SAMPLES, _FEATURES, _COUNTS_WANTED = 1000, (256, 4096), 150
_GROUPS, _FEWEST_SAMPLES = 8, 20
_SURE = 5.0  # Where so many counts are expected, a zero is no chance.
# A block holds this share of those features: one antibody of 46 does, a sex's few genes do not.
_LEAST_LACKED = 0.02
_MANY_LACKED = 1 / 3
_RARE = 0.01  # The sample that is searched would hold too few of a smaller group.
_STRAY = 0.03  # The share of exceptions that a block may have.
# New samples may all be of one type, so only features that nearly all cells have can show padding.
_NEARLY_ALL, _OF_THE_MEAN = 0.95, 0.1  # A cell has a feature at this share of its mean rate.
_SURE_IN_QUERY = 50  # The counts that must be expected of all new samples together.


@dataclass(frozen=True)
class Panels:
    """Which features each sample measured."""

    of_sample: Array  # Codes from 0.
    is_measured: Array  # Panels x features.
    totals: Array  # Likewise.

    def share_in_common(self, is_kept: Array | slice = slice(None)) -> float:
        """The share of these panels' counts that is in features in which each has some."""
        in_all = (self.is_measured & (self.totals > 0))[is_kept].all(axis=0)
        return float(self.totals[is_kept][:, in_all].sum() / self.totals[is_kept].sum())

    def follow(self, batches: Array | None) -> bool:
        """Whether each batch has one panel, which shows that they are no cell types."""
        if batches is None:
            return False
        table = csr_matrix((np.ones(len(batches)), (combined_codes(batches), self.of_sample)))
        return bool(table.max(axis=1).sum() >= (1 - _STRAY) * len(batches))

    @property
    def are_cut_from_one(self) -> bool:
        """Whether one panel has all features and another lacks many, as no two cell types do."""
        lacked = 1 - self.is_measured[:, self.totals.any(axis=0)].mean(axis=1)
        return bool(lacked.min() < _LEAST_LACKED and lacked.max() > _MANY_LACKED)

    def worth_keeping(self) -> Array:
        """Mark the panels to fit. One with few samples and features would cost the rest theirs."""
        sizes, n_features = np.bincount(self.of_sample), self.is_measured.sum(axis=1)
        ranks = np.argsort(np.lexsort((-sizes, -n_features)))
        choices = [ranks <= last for last in range(len(ranks))]
        return max(choices, key=lambda kept: sizes[kept].sum() ** 2 * self.share_in_common(kept))


def find_panels(counts: Counts, workers: Workers) -> Panels | None:
    """Return the panels, if there are several."""
    totals, rng = counts.survey.totals, np.random.default_rng(0)
    is_original = True if counts.originals is None else counts.originals == np.arange(len(totals))
    rows = sample_rows(np.flatnonzero((totals > 0) & is_original), _MOST_SAMPLES, rng)
    if len(rows) < 2 * _FEWEST_SAMPLES:
        return None
    shares = counts.survey.gene_totals / totals.sum()
    features = _abundant(shares, np.median(totals[rows]))
    source = counts.source.only(features)
    values = load_rows(source, workers, rows).toarray()
    is_seen = (values > 0).astype(np.float32)
    expected = np.outer(totals[rows], shares[features])
    seeds = _seeds(is_seen, expected, rng, workers)
    for column in [] if counts.batches is None else counts.batches[rows].T:
        seeds += [column == batch for batch in np.unique(column)]
    found = [_block(values, is_seen, totals[rows], seed) for seed in seeds]
    if not (blocks := [block for block in found if block is not None]):
        return None
    task = partial(_held, np.unique(blocks, axis=0).T.astype(np.float32))
    held = np.concatenate(source.map(task, workers=workers, stage="reading counts"))
    # A shallow sample can lack a block by chance, so it is no evidence for a panel.
    expected = np.outer(totals, held.sum(axis=0) / (totals @ (held > 0)))
    is_sure = np.all((held > 0) | (expected >= _SURE), axis=1)
    return _panels(counts, combined_codes(held == 0), is_sure, workers)


def padded_in_query(totals: Array, n_samples: int, reference: FittedRates) -> bool:
    """Whether new samples' zero `totals`, by modelled feature, are padding. NaN marks no column."""
    model, factors = reference.model, reference.factors
    shares, is_zero = model.mean_rates / model.mean_rates.sum(), totals == 0
    if n_samples < _FEWEST_SAMPLES or not is_zero.any() or not np.nansum(totals):
        return False
    expected = shares * np.nansum(totals) / shares[totals > 0].sum()
    top = _abundant(shares, np.inf)
    log_rates = factors[evenly_spaced(len(factors), _MOST_SAMPLES)] @ model.loadings[top].T
    least = np.exp(np.quantile(log_rates, 1 - _NEARLY_ALL, axis=0) + model.baseline[top])
    is_everywhere = least >= np.minimum(_OF_THE_MEAN * model.mean_rates[top], 1)
    is_lacked = is_zero[top] & is_everywhere & (expected[top] >= _SURE_IN_QUERY)
    return bool(is_lacked.mean() >= _LEAST_LACKED)


def _abundant(shares: Array, depth: float) -> Array:
    ranking = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    wanted = np.searchsorted(shares[ranking].cumsum(), _COUNTS_WANTED / depth)
    return np.sort(ranking[: np.clip(wanted, *_FEATURES)])


def _seeds(
    is_seen: Array, expected: Array, rng: np.random.Generator, workers: Workers
) -> list[Array]:
    """Return sets of samples that may lack the same features, as masks."""
    surprises = ((1 - is_seen) * np.minimum(expected, _SURE)).astype(np.float32)
    n_seen = is_seen.sum(axis=1)
    seeds = []
    # The first way of grouping suits dense features, and the second sparse ones.
    for points in (surprises, is_seen / np.sqrt(n_seen[:, None] + 1)):
        groups = assign(points, k_means(points, _GROUPS, rng, workers, 3), workers)
        seeds += [groups == group for group in np.unique(groups)]
    # A small group is lost among those, but the zeros of one dense feature pick it out.
    seeds += list(is_seen.T[np.argsort(-np.sum(surprises >= _SURE, axis=0))[:_GROUPS]] == 0)
    # If each of many groups has its own features, all others lack those of a sample's close kin.
    for overlaps in is_seen[evenly_spaced(len(is_seen), _GROUPS)] @ is_seen.T:
        of_kin = is_seen[np.argsort(-overlaps)[:_FEWEST_SAMPLES]].any(axis=0)
        seeds.append(is_seen @ of_kin < _MANY_LACKED * n_seen)
    return seeds


def _block(values: Array, is_seen: Array, totals: Array, lacks: Array) -> Array | None:
    """Return the features that a seed's samples lack, if that is padding.

    The features and the samples are chosen in turn, at last without exceptions. Padding leaves a
    gap: hardly any other sample has just a count or two in those features.
    """
    for stray in (2 * _STRAY, 2 * _STRAY, 2 * _STRAY, 0):
        if min(lacks.sum(), (~lacks).sum()) < _FEWEST_SAMPLES:
            return None
        expected = ~lacks @ is_seen * (lacks.sum() / (~lacks).sum())
        in_block = (expected >= _SURE) & (lacks @ is_seen <= stray * expected)
        if in_block.mean() < _LEAST_LACKED:
            return None
        n_seen = is_seen @ in_block
        lacks = n_seen <= 4 * stray * np.median(n_seen[~lacks])
    held = values @ in_block
    n_sure = np.sum(lacks & (totals * held.sum() >= _SURE * totals[~lacks].sum()))
    has_gap = np.sum(~lacks & (held <= 2)) <= _STRAY * n_sure
    return in_block if has_gap and n_sure >= _FEWEST_SAMPLES else None


def _held(blocks: Array, chunk: csr_matrix) -> Array:
    return chunk @ blocks


def _panels(counts: Counts, codes: Array, is_sure: Array, workers: Workers) -> Panels | None:
    """Make a panel of each code that enough samples surely have. The rest join the largest."""
    n_samples = np.bincount(codes, counts.survey.totals > 0)
    is_rare = np.bincount(codes, is_sure) < max(_FEWEST_SAMPLES, _RARE * len(codes))
    kept = np.flatnonzero(~is_rare)[np.argsort(-n_samples[~is_rare], kind="stable")]
    if len(kept) < 2:
        return None
    is_member = codes[:, None] == kept
    _, totals = counts.source.map_and_sum(
        _totals, is_member, workers=workers, stage="reading counts"
    )
    expected = np.outer(n_samples[kept], (totals / n_samples[kept, None]).max(axis=0))
    is_measured = (totals > _STRAY**2 * expected) | (expected < _SURE)
    return None if is_measured.all() else Panels(is_member.argmax(axis=1), is_measured, totals)


def _totals(chunk: csr_matrix, is_member: Array) -> tuple[None, Array]:
    return None, (chunk.T @ is_member.astype(np.float64)).T
