"""Draws of the factors that a sample's counts leave open.

A few counts take only a few values, so samples coincide, fill each other's neighbour lists and
would be drawn as discs. Pooled samples share noise, and would be drawn as threads. So such samples
take their neighbours from several draws around their factors.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Samples
from ..rates.fit import WILD
from ..rates.model import RateModel
from ..threads import blocks

# Each draw's share of the doubt. The first hardly does more than break ties, and keeps the detail
# that the counts do hold; the others tie that detail together.
DRAWS = (0.03, 1.0, 1.0)
# The doubt, as a share of the posterior's variance, has three parts. One count's step is about
# 1 / total of it; and below `ENOUGH_COUNTS`, whether a gene was seen at all splits samples in two.
_ONE_COUNT, _FEW_COUNTS, _POOLED = 0.3, 0.2, 0.5
ENOUGH_COUNTS = 40
_MANY_COPIES = 10  # So many equal samples would be a clique, however deep.
_HOSTS_TRIED = 16
_BLOCK = 16_384


@dataclass(frozen=True)
class Doubt:
    """The samples whose factors are drawn, and around what."""

    factors: Array
    information: Array  # By factor, at the typical depth.
    rows: Array
    shares: Array  # Of each row's posterior variance.
    depths: Array  # Of each row, relative to the typical one.
    is_debris: Array | None = None  # Samples that are to be nobody's neighbours but each other's.

    def draw(self, scale: float, rng: np.random.Generator) -> Array:
        """Return the factors with noise added to the doubtful rows."""
        drawn = self.factors.copy() if len(self.rows) else self.factors
        for some in blocks(len(self.rows), _BLOCK):
            posterior = 1 / (1 + np.outer(self.depths[some], self.information))
            deviations = np.sqrt(scale * self.shares[some, None] * posterior)
            noise = deviations * rng.standard_normal(deviations.shape, np.float32)
            drawn[self.rows[some], : len(self.information)] += noise
        return drawn


def find_doubt(
    model: RateModel,
    factors: Array,
    samples: Samples,
    hashes: Array | None,
    rng: np.random.Generator,
) -> Doubt:
    """Return the doubt about the samples. `hashes` tell equal ones, and are None if pooled."""
    information, totals = model.information, samples.totals * model.count_scale
    # What a sample tells grows with its counts, also where its size is fixed.
    depths = samples.totals * (samples.sizes.sum() / samples.totals.sum()) / model.typical_size
    shares = np.where(totals < ENOUGH_COUNTS, _ONE_COUNT / np.maximum(totals, 1), 0)
    if hashes is None:
        shares += _POOLED
    else:
        shares += _FEW_COUNTS * np.maximum(1 - totals / ENOUGH_COUNTS, 0)
        _, kinds, copies = np.unique(hashes, return_inverse=True, return_counts=True)
        shares[(copies[kinds] >= _MANY_COPIES) & (shares == 0)] = 1

    is_faint = _find_faint(model, samples)
    is_debris = is_faint if is_faint.mean() > 0.5 else None
    if is_faint.any() and is_debris is None:
        factors = _lodged(factors, is_faint, rng)
        shares[is_faint] = depths[is_faint] = 1
    rows = np.flatnonzero(shares)
    return Doubt(factors, information, rows, shares[rows], depths[rows], is_debris)


def _find_faint(model: RateModel, samples: Samples) -> Array:
    """Mark the samples that tell next to nothing, among others that are far deeper."""
    relative_sizes = samples.sizes / model.typical_size
    others_are_deep = model.mean_rates.sum() >= ENOUGH_COUNTS
    return others_are_deep & (relative_sizes * max(WILD, model.information.max()) < 1)


def _lodged(factors: Array, is_faint: Array, rng: np.random.Generator) -> Array:
    """Give each faint sample the factors of a random other that suits it.

    Left at their own, which are all near the mean, they would pass for a type.
    """
    faint, others, lodged = np.flatnonzero(is_faint), np.flatnonzero(~is_faint), factors.copy()
    for some in blocks(len(faint), _BLOCK):
        rows = faint[some]
        hosts = rng.choice(others, (len(rows), _HOSTS_TRIED))
        suits = np.einsum("ik,ijk->ij", factors[rows], factors[hosts])
        lodged[rows] = factors[hosts[np.arange(len(rows)), suits.argmax(axis=1)]]
    return lodged
