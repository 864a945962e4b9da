"""Draws from the posterior of the factors, for samples whose estimates alone would mislead.

A few counts take only a few values, so samples coincide, fill each other's neighbour lists and
would be drawn as discs. Pooled samples share noise, and would be drawn as threads. So such samples
take their neighbours from several draws around their factors.
"""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array, evenly_spaced
from .fitted import FittedRates
from .graph.divergence import RateDivergence
from .model.counts import Counts
from .model.strata import MOST_IN_EMPTY
from .model.wild import WILD
from .runtime.threads import Workers, blocks

ENOUGH_COUNTS = 40  # Samples with so many seldom coincide, and each draw costs a search.
_POOLED_SHARE = 0.4  # Enough to dissolve threads. More blurs what pooling gained.
_DONORS_TRIED = 16  # The best of more would crowd the faint samples at the rim of the map.
_FAR = np.float32(10)  # Its square is beyond any divergence between neighbours.
_BLOCK = 16_384


@dataclass(frozen=True)
class Posterior:
    """The `Geometry` of a fit."""

    rates: FittedRates
    sizes: Array  # Relative to the typical one.
    shares: Array  # Of each sample's posterior variance, that its draws have. 0: it is not drawn.
    spreads: Array  # By factor, the variance between the samples.
    is_debris: Array | None = None  # Samples that are to be nobody's neighbours but each other's.

    @classmethod
    def of(cls, counts: Counts, rates: FittedRates, rng: np.random.Generator) -> "Posterior":
        model, factors, is_debris = rates.model, rates.factors, None
        rates = replace(rates, uncorrected=None)
        sizes, shares = model.relative(counts.samples.sizes), _shares(counts, rates)
        spreads = factors[evenly_spaced(len(factors), _BLOCK)].var(axis=0) + np.float32(1e-6)
        # A faint sample is all but empty, unlike the rest, and tells less than the prior does.
        others_are_deep = model.mean_rates.sum() >= ENOUGH_COUNTS
        is_faint = others_are_deep & (sizes * max(WILD, model.information.max()) < 1)
        is_faint &= counts.samples.totals * model.noise.count_scale < MOST_IN_EMPTY
        if is_faint.mean() > 0.5:
            is_debris = is_faint
        elif is_faint.any():
            shares[is_faint] = sizes[is_faint] = 1
            rates = rates[_donors(factors, is_faint, rng)]
        return cls(rates, sizes, shares, spreads, is_debris)

    @property
    def is_uncertain(self) -> Array:
        return self.shares > 0

    def __len__(self) -> int:
        return len(self.rates)

    def __getitem__(self, rows: slice | Array) -> "Posterior":
        is_debris = None if self.is_debris is None else self.is_debris[rows]
        by_sample = self.rates[rows], self.sizes[rows], self.shares[rows]
        return Posterior(*by_sample, self.spreads, is_debris)

    def points(self, *, with_rare: bool = True) -> Array:
        return self.rates.points(with_rare)

    def divergence(self, workers: Workers) -> RateDivergence:
        return self._between(self.rates.factors, workers)

    def drawn(self, share: float, rng: np.random.Generator, workers: Workers) -> RateDivergence:
        return self._between(self.drawn_factors(share, rng, workers), workers)

    def drawn_factors(self, share: float, rng: np.random.Generator, workers: Workers) -> Array:
        """Return the factors, with noise added to the uncertain rows."""
        uncertain, model = np.flatnonzero(self.shares), self.rates.model
        drawn = self.rates.factors.copy() if len(uncertain) else self.rates.factors
        for some in blocks(len(uncertain), _BLOCK):
            rows = uncertain[some]
            added = model.posterior_variances(drawn[rows], self.sizes[rows], workers)
            added *= share * self.shares[rows, None]
            drawn[rows] += np.sqrt(added) * rng.standard_normal(added.shape, np.float32)
            # Else the shallowest would spread furthest, and lie apart as a shell.
            drawn[rows] /= np.sqrt(1 + added / self.spreads)
        return drawn

    def _between(self, factors: Array, workers: Workers) -> RateDivergence:
        divergence = replace(self.rates, factors=factors).divergence(workers)
        if self.is_debris is None:
            return divergence
        return divergence.with_axes(_FAR * self.is_debris[:, None])


def _shares(counts: Counts, rates: FittedRates) -> Array:
    """One count's step is about 1 / total of the posterior variance. It fades out with depth."""
    totals = counts.samples.totals * rates.model.noise.count_scale
    shares = np.maximum(1 - totals / ENOUGH_COUNTS, 0) / np.maximum(totals, 1)
    return (shares + (_POOLED_SHARE if counts.pooling else 0)).astype(np.float32)


def _donors(factors: Array, is_faint: Array, rng: np.random.Generator) -> Array:
    """Return the row whose factors each sample takes: for a faint one, a similar one, at random.

    Left at their own factors, which are all near the mean, they would pass for a type.
    """
    faint, others = np.flatnonzero(is_faint), np.flatnonzero(~is_faint)
    donors = np.arange(len(factors))
    for some in blocks(len(faint), _BLOCK):
        rows = faint[some]
        tried = rng.choice(others, (len(rows), _DONORS_TRIED))
        similarities = np.einsum("ik,ijk->ij", factors[rows], factors[tried])
        donors[rows] = tried[np.arange(len(rows)), similarities.argmax(axis=1)]
    return donors
