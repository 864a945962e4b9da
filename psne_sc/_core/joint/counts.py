"""The counts of several modalities, each of which may cover only some of the samples."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, CountSource, combined_codes
from ..graph.neighbors import NO_OVERLAPS, Overlaps
from ..model.copies import find_originals
from ..model.counts import Counts
from ..model.wild import WILD
from ..runtime.threads import Workers

_FAR_APART = 10.0  # In windows' radii.


@dataclass(frozen=True)
class JointCounts:
    """Counts by modality, each in its own order."""

    parts: dict[str, Counts]
    samples: dict[str, Array]  # By row of a modality, the sample that it is.
    n_samples: int
    filled_rows: dict[str, Array] | None = None  # As `own_rows`, with donors in place of -1.

    @classmethod
    def of_one(cls, counts: Counts) -> "JointCounts":
        """A single matrix is a modality without a name."""
        return cls({"": counts}, {"": np.arange(len(counts.sizes))}, len(counts.sizes))

    @property
    def is_one_matrix(self) -> bool:
        """Whether there is one modality, with a row for each sample in their order."""
        first, *others = self.samples.values()
        return not others and np.array_equal(first, np.arange(self.n_samples))

    @property
    def source(self) -> CountSource:
        """Where work on all modalities is done."""
        return next(iter(self.parts.values())).source

    @property
    def own_rows(self) -> dict[str, Array]:
        """By sample, its row in each modality, or -1."""
        rows = {name: np.full(self.n_samples, -1) for name in self.parts}
        for name, own in rows.items():
            own[self.samples[name]] = np.arange(len(self.samples[name]))
        return rows

    @property
    def is_empty(self) -> Array:
        is_empty = np.ones(self.n_samples, bool)
        for name, part in self.parts.items():
            is_empty[self.samples[name][part.survey.totals > 0]] = False
        return is_empty

    @property
    def originals(self) -> Array | None:
        """As for one modality: a copy repeats another sample in all that it has."""
        if self.is_one_matrix:
            return next(iter(self.parts.values())).originals
        if all(part.originals is None for part in self.parts.values()):
            return None
        columns = [
            own if part.originals is None else np.where(own < 0, own, part.originals[own])
            for part, own in zip(self.parts.values(), self.own_rows.values(), strict=True)
        ]
        everyone = np.arange(self.n_samples)
        codes = combined_codes(np.column_stack([*columns, np.where(self.is_empty, everyone, -1)]))
        _, first, sets = np.unique(codes, True, True)
        return first[sets] if len(first) < self.n_samples else None

    def only(self, names: list[str]) -> "JointCounts":
        return replace(self, parts={name: self.parts[name] for name in names})

    def overlaps(self, k: int, rows: slice | Array) -> Overlaps:
        """As for one modality, by the widest windows."""
        pooled = {name: part.pooling for name, part in self.parts.items() if part.pooling}
        if not pooled:
            return NO_OVERLAPS
        name = max(pooled, key=lambda name: pooled[name].width)
        own, most = pooled[name].places, pooled[name].most_in_window
        # Samples that lack the modality share no counts, and so stand in a line beyond the others.
        line = own.max() + _FAR_APART * np.arange(1, self.n_samples + 1)
        places = np.repeat(line[:, None], own.shape[1], axis=1)
        places[self.samples[name]] = own
        return Overlaps(places[rows], most) if most + k <= len(line[rows]) else NO_OVERLAPS

    def measured(self, workers: Workers, least_depth: float = 1 / WILD) -> "JointCounts":
        """Drop the rows in which a modality all but failed, unless the sample has nothing better.

        `least_depth` is relative to the modality's median.
        """
        depths = {name: relative_depths(part) for name, part in self.parts.items()}
        is_served = np.zeros(self.n_samples, bool)
        for name, own in depths.items():
            is_served[self.samples[name][own > least_depth]] = True
        parts, samples = dict(self.parts), dict(self.samples)
        for name, own in depths.items():
            is_kept = own > least_depth * is_served[samples[name]]
            if not is_kept.all():
                parts[name] = _of_rows(parts[name], np.flatnonzero(is_kept), workers)
                samples[name] = samples[name][is_kept]
        return JointCounts(parts, samples, self.n_samples)


def relative_depths(counts: Counts) -> Array:
    """Return each row's depth over the median. It is 0 where nothing was measured."""
    totals = counts.survey.totals
    if counts.pooling or not totals.any():
        return np.ones(len(totals))
    if counts.modality.is_sized_by_totals:
        return totals / np.median(totals[totals > 0])
    # The total is signal. So is a zero, if ones are about as common: a mean of 0.1 gives that.
    return (totals > 0) + 1.0 * (10 * np.sum(totals == 1) >= np.sum(totals == 0))


def _of_rows(counts: Counts, rows: Array, workers: Workers) -> Counts:
    some = counts.of_rows(rows, workers)
    return replace(some, originals=find_originals(some.survey))
