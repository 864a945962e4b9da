"""Draws of the factors that a sample's counts leave open.

A few counts take only a few values, so samples coincide, fill each other's neighbour lists and
would be drawn as discs. Pooled samples share noise, and would be drawn as threads. So such samples
take their neighbours from several draws around their factors.
"""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array, Samples, evenly_spaced
from .fitted import FittedRates
from .graph.divergence import RateDivergence
from .model.counts import Counts
from .model.model import RateModel
from .model.wild import WILD
from .runtime.threads import Workers, blocks

# The doubt, as a share of the posterior's variance, has three parts. One count's step is about
# 1 / total of it; and below `ENOUGH_COUNTS`, whether a gene was seen at all splits samples in two.
_ONE_COUNT, _FEW_COUNTS, _POOLED = 0.9, 0.1, 0.4
ENOUGH_COUNTS = 40
# Where no factor has much information, noise sets most of a sample's factors, and only its depth
# would be drawn. Vagueness falls from 1 to 0 between these informations.
_VAGUE = (2.0, 4.0)
_VAGUE_DRAW = 0.6  # Added to every draw's scale, for a vague sample of one count.
_MANY_COPIES = 10  # So many equal samples would be a clique, however deep.
_HOSTS_TRIED = 16
_FAR = np.float32(10)  # Its square is beyond any divergence between neighbours.
_BLOCK = 16_384


@dataclass(frozen=True)
class Doubt:
    """How far each sample's factors are drawn, and around what."""

    information: Array  # By factor, at the typical depth.
    variances: Array  # By factor, between the samples.
    shares: Array  # Of each sample's posterior variance. 0: its factors stand.
    depths: Array  # Relative to the typical one.
    hosts: Array | None = None  # The sample whose factors each takes, mostly itself.
    is_debris: Array | None = None  # Samples that are to be nobody's neighbours but each other's.

    @property
    def vagueness(self) -> float:
        """1 if the factors are mostly noise, down to 0 if any of them is well determined."""
        return float(np.interp(self.information.max(), _VAGUE, (1, 0)))

    def settled(self, rates: FittedRates, rows: slice | Array) -> tuple[FittedRates, "Doubt"]:
        """Return the rates of these rows, or of their hosts, and the doubt about them."""
        is_debris = None if self.is_debris is None else self.is_debris[rows]
        own = self.shares[rows], self.depths[rows], None, is_debris
        taken = rows if self.hosts is None else self.hosts[rows]
        doubt = Doubt(self.information, self.variances, *own)
        return replace(rates, uncorrected=None)[taken], doubt

    def draw(self, factors: Array, scale: float, rng: np.random.Generator) -> Array:
        """Return the factors with noise added to the doubtful rows."""
        doubtful = np.flatnonzero(self.shares)
        drawn = factors.copy() if len(doubtful) else factors
        vagueness = self.vagueness
        for some in blocks(len(doubtful), _BLOCK):
            rows = doubtful[some]
            shares = self.shares[rows, None]
            scales = np.minimum(scale + vagueness * _VAGUE_DRAW * shares**2, 1)
            added = scales * shares / (1 + np.outer(self.depths[rows], self.information))
            drawn[rows] += np.sqrt(added) * rng.standard_normal(added.shape, np.float32)
            if vagueness:  # Else the shallowest would spread furthest, and lie apart as a shell.
                drawn[rows] /= np.sqrt(1 + vagueness * added / self.variances)
        return drawn


@dataclass(frozen=True)
class Posterior:
    """The `Geometry` of a fit."""

    rates: FittedRates
    doubt: Doubt
    # If some samples are copies beyond chance: by sample, the first row with the same counts.
    originals: Array | None = None

    @classmethod
    def of(cls, counts: Counts, rates: FittedRates, rng: np.random.Generator) -> "Posterior":
        hashes = None if counts.pooling else counts.survey.hashes
        doubt = find_doubt(rates.model, rates.factors, counts.samples, hashes, rng)
        return cls(*doubt.settled(rates, slice(None)), counts.originals)

    @property
    def is_uncertain(self) -> Array:
        return self.doubt.shares > 0

    def __len__(self) -> int:
        return len(self.rates)

    def __getitem__(self, rows: slice | Array) -> "Posterior":
        return Posterior(*self.doubt.settled(self.rates, rows))

    def points(self) -> Array:
        return self.rates.points()

    def divergence(self, workers: Workers) -> RateDivergence:
        return self._between(self.rates.factors, workers)

    def drawn(self, share: float, rng: np.random.Generator, workers: Workers) -> RateDivergence:
        return self._between(self.doubt.draw(self.rates.factors, share, rng), workers)

    def _between(self, factors: Array, workers: Workers) -> RateDivergence:
        divergence = replace(self.rates, factors=factors).divergence(workers)
        is_debris = self.doubt.is_debris
        return divergence if is_debris is None else divergence.with_axes(_FAR * is_debris[:, None])


def find_doubt(
    model: RateModel,
    factors: Array,
    samples: Samples,
    hashes: Array | None,
    rng: np.random.Generator,
) -> Doubt:
    """Return the doubt about the samples. `hashes` tell equal ones, and are None if pooled."""
    information, totals = model.information, samples.totals * model.noise.count_scale
    # What a sample tells grows with its counts, also where its size is fixed.
    depths = samples.totals * (samples.sizes.sum() / samples.totals.sum()) / model.typical_size
    shortfall = np.maximum(1 - totals / ENOUGH_COUNTS, 0)
    shares = _ONE_COUNT * shortfall / np.maximum(totals, 1)
    if hashes is None:
        shares += _POOLED
    else:
        shares += _FEW_COUNTS * shortfall
        _, kinds, copies = np.unique(hashes, return_inverse=True, return_counts=True)
        shares[(copies[kinds] >= _MANY_COPIES) & (shares == 0)] = 1

    is_faint = _find_faint(model, samples)
    variances = factors[evenly_spaced(len(factors), _BLOCK)].var(axis=0) + np.float32(1e-6)
    doubt = Doubt(information, variances, shares.astype(np.float32), depths.astype(np.float32))
    if is_faint.mean() > 0.5:
        return replace(doubt, is_debris=is_faint)
    doubt.shares[is_faint] = doubt.depths[is_faint] = 1
    return replace(doubt, hosts=_hosts(factors, is_faint, rng)) if is_faint.any() else doubt


def _find_faint(model: RateModel, samples: Samples) -> Array:
    """Mark the samples that tell next to nothing, among others that are far deeper."""
    relative_sizes = samples.sizes / model.typical_size
    others_are_deep = model.mean_rates.sum() >= ENOUGH_COUNTS
    return others_are_deep & (relative_sizes * max(WILD, model.information.max()) < 1)


def _hosts(factors: Array, is_faint: Array, rng: np.random.Generator) -> Array:
    """Lodge each faint sample with a random other that suits it.

    Left at their own factors, which are all near the mean, they would pass for a type.
    """
    faint, others = np.flatnonzero(is_faint), np.flatnonzero(~is_faint)
    hosts = np.arange(len(factors))
    for some in blocks(len(faint), _BLOCK):
        rows = faint[some]
        tried = rng.choice(others, (len(rows), _HOSTS_TRIED))
        suits = np.einsum("ik,ijk->ij", factors[rows], factors[tried])
        hosts[rows] = tried[np.arange(len(rows)), suits.argmax(axis=1)]
    return hosts
