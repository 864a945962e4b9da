"""Take the batch effects out of new samples, towards a reference that stays as it is."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, combined_codes, sample_rows
from ..runtime.threads import Workers
from .anchors import whole_shifts
from .clusters import batch_members, fit_clusters
from .overlap import Spread

# A batch of one type cannot tell its effect from what makes it that type, or a new one. So the
# share of its shift that is taken rises from 0 to 1 between these coverages of the reference.
COVERAGE = (0.35, 0.6)
_MOST_ANCHORS = 16_000
_BLOCK = 4096


@dataclass(frozen=True)
class Alignment:
    """New points, moved towards the reference."""

    points: Array
    trust: Array  # By sample, the share of its batch's shift that was taken.


def align_query(
    points: Array,
    reference: Array,
    batches: Array | None,
    rng: np.random.Generator,
    workers: Workers,
) -> Alignment:
    """Align each batch by itself. With several columns of codes, a batch is a combination."""
    anchors = reference[sample_rows(np.arange(len(reference)), _MOST_ANCHORS, rng)]
    codes = np.zeros(len(points), int) if batches is None else combined_codes(batches)
    own_members = batch_members(codes)
    joined = np.vstack([anchors, points])
    members = [np.arange(len(anchors)), *(rows + len(anchors) for rows in own_members)]
    whole = whole_shifts(joined, members, True, rng, workers)
    clusters = fit_clusters(joined, members, whole, True, rng, workers)
    aligned = clusters.without_shifts(joined, members, workers)[len(anchors) :]

    spread, trust = Spread(anchors, clusters.centres), np.zeros(len(points), np.float32)
    for rows in own_members:
        coverage = spread.covered_by(points[sample_rows(rows, _BLOCK, rng)])
        trust[rows] = np.interp(coverage, COVERAGE, (0, 1))
    # A shift that is small beside the noise changes no neighbours, unless it is a mistake. This
    # is the Wiener filter that keeps the directions in which shifts are large.
    clear = np.eye(points.shape[1], dtype=np.float32) - clusters.damping @ clusters.damping

    def temper(rows: slice) -> None:
        aligned[rows] = points[rows] + trust[rows, None] * ((aligned[rows] - points[rows]) @ clear)

    workers.over_blocks(temper, len(points), _BLOCK)
    return Alignment(aligned, trust)
