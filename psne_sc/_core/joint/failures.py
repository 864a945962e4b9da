"""Rows in which a modality failed, as a stain can: they have counts, but not the sample's own.

A row is *weak* if it is shallow or close to the ambient profile. That alone is no failure, since
some types are so. A failed row is also *mixed up*: its neighbours in this modality are of any type
according to another one, the *witness*. Its *mixing* is near 0 if the witness also has them close,
and 1 if they are random to it.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, evenly_spaced, sample_rows
from ..kmeans import squared_distances
from ..model.counts import Counts
from ..model.geometry import metric_root
from ..model.model import RateModel
from ..model.wild import WILD
from ..runtime.threads import Workers

_MOST_COMPARED, _FEWEST_COMPARED, _RANKED_AMONG = 1000, 60, 100
_NEIGHBORS = 15
_WEAK = 0.5  # A share of the usual depth, or of the usual divergence from the ambient profile.
_UNRELATED = 0.8  # If sound rows are as mixed up as this, the witness knows nothing.
FEWEST_FAILED = 10  # Fewer mixed-up rows are no failed group: doublets are mixed up too.
_SHALLOW, _AMBIENT = 0.25, 0.1  # Like `_WEAK`, but for the median of a failed group.
_ENRICHED = 1.6  # Rows that the witness gathers this much more than chance are a type.
_INDISPENSABLE = 0.8  # A modality with more weight is kept: the others could not place a sample.
_BLOCK = 1024


@dataclass(frozen=True)
class Rows:
    """A modality's rows under its model."""

    factors: Array
    model: RateModel
    of_sample: Array  # -1 where the sample lacks the modality.
    depths: Array | None = None  # By row, relative to the usual one. None: they are not judged.
    uncorrected: Array | None = None  # If given, the rows are judged with their batch effects in.

    @property
    def as_judged(self) -> "Rows":
        return self if self.uncorrected is None else replace(self, factors=self.uncorrected)

    def points(self, samples: Array) -> Array:
        return self.factors[self.of_sample[samples]] @ metric_root(self.model)

    def from_ambient(self) -> Array:
        """Each row's divergence from the sum of all rows, which is what floats between cells."""
        rates = self.model.mean_rates
        weights, logs = np.sqrt(rates), np.log(rates) - self.model.baseline
        ambient = np.linalg.lstsq(self.model.loadings * weights[:, None], logs * weights)[0]
        return (((self.factors - ambient) @ metric_root(self.model)) ** 2).sum(axis=1)


def judged_depths(counts: Counts, usual: Array | None = None) -> Array | None:
    """Return sizes relative to the usual one, if a row's counts are its own and have a size."""
    sizes = counts.sizes
    if counts.pooling or np.all(sizes == 1):
        return None
    if usual is None:  # The median is weighted by the sizes, since most rows may have failed.
        usual = np.quantile(sizes, 0.5, weights=sizes, method="inverted_cdf")
    return sizes / usual


def find_failures(
    judged: dict[str, Rows],
    reference: dict[str, Rows] | None,
    weights: dict[str, float],
    workers: Workers,
) -> dict[str, Array]:
    """Mark the samples in which each modality failed. The modalities come heaviest first.

    Only a sample's weakest modality can have failed. New samples come with their `reference`.
    """
    has = np.array([own.of_sample >= 0 for own in judged.values()])
    depths, distinctness = np.full((2, *has.shape), np.inf, np.float32)
    for at, (name, own) in enumerate(judged.items()):
        if own.depths is not None and len(judged) > 1:
            rows, distances = own.of_sample[has[at]], own.as_judged.from_ambient()
            usual = np.quantile(reference[name].from_ambient() if reference else distances, 0.75)
            depths[at, has[at]] = own.depths[rows]
            distinctness[at, has[at]] = distances[rows] / (usual + 1e-30)
    strengths = np.minimum(depths, distinctness)
    is_weak = (np.arange(len(has))[:, None] == strengths.argmin(axis=0)) & (strengths < _WEAK)
    is_weak &= has.sum(axis=0) > 1
    found, judged, names = {}, dict(judged), list(judged)
    # Failed rows are no witnesses, so the modality that most likely has some comes first.
    for at in np.argsort(-np.sum(strengths < _AMBIENT, axis=1), kind="stable"):
        name, witness = names[at], names[int(at == 0 and len(names) > 1)]
        pairs = [(each[name].as_judged, each[witness]) for each in (judged, reference) if each]
        if compared := _Comparison.of(pairs, is_weak[at]):
            if compared.is_mixed.sum() >= FEWEST_FAILED:
                is_suspect = is_weak[at] & compared.is_failure(depths[at], distinctness[at])
            else:  # Single rows count only if very shallow, and more so where that costs a refit.
                is_suspect = is_weak[at] & (depths[at] < (_SHALLOW / 2 if reference else 1 / WILD))
            found[name] = compared.failed(*pairs[0], is_suspect, workers)
        else:  # Without a witness, only rows that are very shallow and show nothing are given up.
            is_faint = is_weak[at] & (depths[at] < 1 / WILD) & (distinctness[at] < _WEAK)
            found[name] = is_faint & (weights[name] < _INDISPENSABLE * sum(weights.values()))
        left = np.where(found[name], -1, judged[name].of_sample)
        judged[name] = replace(judged[name], of_sample=left)
    return found


@dataclass(frozen=True)
class _Comparison:
    """Some samples' points in a modality and in its witness."""

    own: Array
    witnessed: Array
    mixing: Array
    usual: float  # The median mixing of the rows that are not weak.
    is_mixed: Array
    judged: Array  # The samples in the first rows. Any further rows are a reference's.

    @classmethod
    def of(cls, pairs: list[tuple[Rows, Rows]], is_weak: Array) -> "_Comparison | None":
        """Compare a modality with its witness, in the judged samples and then in any reference.

        Return None if no row is weak, or if the witness cannot tell.
        """
        if not is_weak.any():
            return None
        rng, most = np.random.default_rng(0), _MOST_COMPARED // len(pairs)
        both = [np.flatnonzero((a.of_sample >= 0) & (b.of_sample >= 0)) for a, b in pairs]
        chosen = [sample_rows(samples, most, rng) for samples in both]
        own, witnessed = (
            np.vstack([rows.points(samples) for rows, samples in zip(side, chosen, strict=True)])
            for side in zip(*pairs, strict=True)
        )
        is_weak = np.append(is_weak[chosen[0]], np.zeros(len(own) - len(chosen[0]), bool))
        if len(own) < _FEWEST_COMPARED or is_weak.all():
            return None
        near = _nearest(own, own)
        mixing = _mixing(witnessed, witnessed, near)
        usual = float(np.median(mixing[~is_weak]))
        is_mixed = is_weak & (mixing + mixing[near].mean(axis=1) > 1 + usual)
        is_mixed |= is_weak & (is_mixed[near].mean(axis=1) > 0.5)
        return (
            cls(own, witnessed, mixing, usual, is_mixed, chosen[0]) if usual < _UNRELATED else None
        )

    def is_failure(self, depths: Array, distinctness: Array) -> bool:
        """Whether the mixed-up rows are ambient, all but empty, or shallow and of all types alike.

        Types that are negative for a whole panel are mixed up too, but the witness knows them.
        """
        is_mixed, witnessed = self.is_mixed[: len(self.judged)], self.witnessed[: len(self.judged)]
        depth, distinct = (np.median(v[self.judged[is_mixed]]) for v in (depths, distinctness))
        if distinct < _AMBIENT or depth < 1 / WILD:
            return True
        if depth > _SHALLOW or np.sum(~is_mixed) <= _NEIGHBORS:
            return bool(depth <= _SHALLOW)
        around = is_mixed[_nearest(witnessed, witnessed)].mean(axis=1)
        return bool(around[is_mixed].mean() < _ENRICHED * around[~is_mixed].mean())

    def failed(self, own: Rows, witness: Rows, is_suspect: Array, workers: Workers) -> Array:
        """Mark the suspects whose mixing, or whose neighbours', is nearer 1 than the usual one."""
        found = is_suspect & (witness.of_sample >= 0)
        suspects = np.flatnonzero(found)

        def judge(rows: slice) -> None:
            near = _nearest(own.points(suspects[rows]), self.own)
            witnessed = witness.points(suspects[rows])
            mixing = _mixing(witnessed, self.witnessed, near) + self.mixing[near].mean(axis=1)
            is_mixed = (mixing > 1 + self.usual) | (self.is_mixed[near].mean(axis=1) > 0.5)
            # A type in which all rows are mixed up is merely negative for all of these features.
            has_sound_kin = ~self.is_mixed[_nearest(witnessed, self.witnessed)].all(axis=1)
            found[suspects[rows]] = is_mixed & has_sound_kin

        workers.over_blocks(judge, len(suspects), _BLOCK)
        return found


def _nearest(points: Array, others: Array) -> Array:
    """Return each point's neighbours but the nearest, which may be the point itself."""
    squares = squared_distances(points, others)
    squares[np.arange(len(points)), squares.argmin(axis=1)] = np.inf
    return np.argpartition(squares, _NEIGHBORS, axis=1)[:, :_NEIGHBORS].copy()


def _mixing(points: Array, others: Array, near: Array) -> Array:
    """Twice the share of the others that are closer to each point than those listed in `near`."""
    squares = squared_distances(points, others)
    to_any = squares[:, None, evenly_spaced(len(others), _RANKED_AMONG)]
    return 2 * (to_any < np.take_along_axis(squares, near, axis=1)[:, :, None]).mean(axis=(1, 2))
