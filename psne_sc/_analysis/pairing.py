"""Warn of modalities whose rows are not the same cells, though their names say so."""

import numpy as np

from .._core.arrays import Array, combined_codes, sample_rows
from .._core.joint.counts import JointCounts
from .._core.joint.fit import Joined
from .._core.joint.weights import predicted_share
from .._report import warn

_FEWEST_CELLS, _MOST_CELLS, _MOST_BATCHES = 100, 1000, 20
# Shares of variance. Paired modalities with this much structure predict far more of each other.
_STRUCTURED, _UNRELATED = 0.25, 0.02
_SECOND_AXIS = 0.1  # One axis alone may be a state that the other modality does not show.
# Droplets without a cell have under this share of a cell's counts, and few of any wide modality.
_AMBIENT, _MOST_IN_DROPLET, _WIDE = 1 / 4, 500, 1000
_MANY_DROPLETS = 0.2


def warn_of_droplets(counts: JointCounts) -> None:
    """Warn of a modality that was not filtered as the others were."""
    n_held = np.zeros(counts.n_samples, np.int8)
    for name, part in counts.parts.items() if len(counts.parts) > 1 else ():
        n_held[counts.samples[name][part.survey.totals > 0]] += 1
    for name, part in counts.parts.items():
        totals, own = part.survey.totals, n_held[counts.samples[name]]
        alone, paired = totals[(totals > 0) & (own == 1)], totals[(totals > 0) & (own > 1)]
        if len(alone) < _MANY_DROPLETS * counts.n_samples or not len(paired):
            continue
        low, usual = np.median(alone), np.median(paired)
        if low < _AMBIENT * usual and (low < _MOST_IN_DROPLET or part.source.shape[1] < _WIDE):
            warn(
                f"The modality {name!r} looks unfiltered: {len(alone):,} of the "
                f"{counts.n_samples:,} samples have nothing else, and only about {low:,.0f} counts "
                f"in it where the others have {usual:,.0f}. They may be empty droplets, and will "
                "take up much of the result. Keep the cells that passed your filters, as with "
                "`muon.pp.intersect_obs(mdata)`."
            )


def warn_of_other_order(joined: Joined, given: dict[str, float]) -> None:
    """Warn of a modality that parts the cells into types of which the heaviest knows nothing."""
    names = [
        name
        for name in joined.weights
        if name in joined.evidence
        and joined.evidence[name].by_itself > _STRUCTURED
        and not (name in given and joined.evidence[name].is_one_hot)  # Tags that were asked for.
    ]
    for name in names[1:]:
        own_rows = joined.counts.own_rows
        shared = np.flatnonzero((own_rows[names[0]] >= 0) & (own_rows[name] >= 0))
        groups, batches = [shared], joined.counts.parts[name].batches
        if batches is not None and len(shared):  # One sample's file may be the only faulty one.
            codes = combined_codes(batches[own_rows[name][shared]])
            largest = np.argsort(-np.bincount(codes), kind="stable")[:_MOST_BATCHES]
            groups += [shared[codes == code] for code in largest]
        rows = next((own for own in groups if _are_unrelated(joined, [names[0], name], own)), None)
        if rows is not None:
            where = f" in the batch of the cell in row {rows[0]}" * (rows is not shared)
            warn(
                f"{names[0]!r} and {name!r} each part the cells into groups, but neither tells "
                f"anything of the other{where}. That happens if one's rows are in another order "
                "than their names, and every type is then split into islands that are not real. "
                "Check how the counts got their `obs_names`: reorder them by barcode, and do not "
                "copy the names over."
            )


def _are_unrelated(joined: Joined, pair: list[str], rows: Array) -> bool:
    """Whether these cells vary in both modalities as all cells do, yet independently."""
    if len(rows) < _FEWEST_CELLS:
        return False
    rows = sample_rows(rows, _MOST_CELLS, np.random.default_rng(0))
    first, second = (joined.rates.parts[name][rows].points() for name in pair)
    for name, points in zip(pair, (first, second), strict=True):
        variances = np.linalg.eigvalsh(np.atleast_2d(np.cov(points.T)))
        has_one_axis = len(variances) < 2 or variances[-2] < _SECOND_AXIS * variances.sum()
        if has_one_axis or 2 * variances.sum() < joined.evidence[name].variance:
            return False
    return max(predicted_share(first, second), predicted_share(second, first)) < _UNRELATED
