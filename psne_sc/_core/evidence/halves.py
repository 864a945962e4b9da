"""Two fits of the same samples, each on half of the features.

The halves share the samples' true states and none of their noise, whatever the overdispersion or
the amplification. That is not so when each count is split in two.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array, sample_rows
from ..fitted import FittedRates, fit_rates
from ..joint.counts import JointCounts
from ..joint.fit import fit_jointly
from ..model.copies import find_originals
from ..model.counts import Counts
from ..model.features import USUAL_GENES
from ..model.modality import Modality
from ..model.survey import survey
from ..options import RateOptions
from ..runtime.interrupts import interruptible
from ..runtime.threads import Workers
from .dealing import divisible, has_depths, in_second_half

FEWEST_SAMPLES = 10  # Of a group that can be judged.
MOST_JUDGED = 250_000  # As many as a map lays out, so that their graph takes no more memory.


def is_original(counts: Counts) -> Array:
    """Mark the rows that repeat no other. Even a few copies could make up a cluster."""
    originals, rows = find_originals(counts.survey, however_few=True), np.arange(len(counts.sizes))
    return rows == (rows if originals is None else originals)


def judged_rows(
    counts: JointCounts, is_wanted: Array | bool, seed: int, most: int | None = None
) -> Array:
    """Return the wanted samples that have counts and are no copies, or a part of very many."""
    is_copy = np.zeros(counts.n_samples, bool)
    for name, part in counts.parts.items():
        is_copy[counts.samples[name][~is_original(part)]] = True
    candidates = np.flatnonzero(~counts.is_empty & ~is_copy & is_wanted)
    return sample_rows(candidates, most or MOST_JUDGED, np.random.default_rng([seed, 14]))


@interruptible
def split(
    counts: JointCounts, workers: Workers, usable: dict[str, Array] | None = None
) -> list[JointCounts]:
    """Return the two halves of all features, or of those that are marked as `usable`."""
    counts = counts.only(divisible({name: part.survey for name, part in counts.parts.items()}))

    def half(name: str, part: Counts, is_second: bool) -> Counts:
        is_dealt = (in_second_half(part.survey) == is_second) & (usable is None or usable[name])
        source = part.source.only(np.flatnonzero(is_dealt))
        sizes = None if has_depths(part.modality) else part.sizes
        return replace(part, modality=Modality(source, survey(source, sizes, workers)))

    return [
        JointCounts(
            {name: half(name, part, is_second) for name, part in counts.parts.items()},
            {name: counts.samples[name] for name in counts.parts},
            counts.n_samples,
        )
        for is_second in (False, True)
    ]


@interruptible
def half_points(
    half: JointCounts,
    weights: dict[str, float],
    options: RateOptions,
    rows: Array,
    workers: Workers,
) -> Array:
    """Fit a half as a map's counts are fitted, and return the points of these samples."""

    def fit(name: str, counts: Counts, samples: Array) -> FittedRates:
        # Together, the halves take about as many features as the whole, and as much time.
        n_features = -(-len(counts.modality.features(options.n_top_genes)) // 2)
        fewest = (options.n_top_genes or USUAL_GENES) // 2
        return fit_rates(counts, replace(options, n_top_genes=max(n_features, fewest)), workers)

    half = half.only([name for name in half.parts if weights.get(name) != 0] or list(half.parts))
    given = {name: weights[name] for name in half.parts if weights.get(name)}
    return fit_jointly(half, fit, given, options.random_state, workers).rates[rows].points()
