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
_STRAY_COUNTS = 10  # Fewer tell next to nothing, if the other rows are far deeper.


@dataclass(frozen=True)
class JointCounts:
    """Counts by modality, each in its own order."""

    parts: dict[str, Counts]
    samples: dict[str, Array]  # By row of a modality, the sample that it is.
    n_samples: int
    filled_rows: dict[str, Array] | None = None  # As `own_rows`, with donors in place of -1.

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

    def without(self, is_dropped: dict[str, Array], workers: Workers) -> "JointCounts":
        """Drop the marked rows of some modalities."""
        parts, samples = dict(self.parts), dict(self.samples)
        for name in [name for name, marks in is_dropped.items() if marks.any()]:
            kept = np.flatnonzero(~is_dropped[name])
            parts[name], samples[name] = _of_rows(parts[name], kept, workers), samples[name][kept]
        return JointCounts(parts, samples, self.n_samples)

    def measured(self, workers: Workers) -> "JointCounts":
        """Drop the rows that stand for a missing modality: zeros, or a few stray counts.

        One matrix keeps all its rows, and a sample keeps stray counts if it has nothing better.
        """
        if self.is_one_matrix:
            return self
        are_blank, is_served = {}, np.zeros(self.n_samples, bool)
        for name, own in self.parts.items():
            totals, has_depth = own.survey.totals, own.modality.is_sized_by_totals
            least = min(_STRAY_COUNTS, np.median(totals) / WILD)
            are_blank[name] = (totals < least) & (has_depth and not own.pooling)
            is_served[self.samples[name][is_measured(own) & ~are_blank[name]]] = True
        is_dropped = {
            name: ~is_measured(own) | (are_blank[name] & is_served[self.samples[name]])
            for name, own in self.parts.items()
        }
        return self.without(is_dropped, workers)


def is_measured(counts: Counts) -> Array:
    """Mark the rows of one of several modalities that hold a measurement."""
    totals = counts.survey.totals
    # A few features without depth can truly sum to 0. Totals of 1 are then common too.
    has_true_zeros = 10 * np.sum(totals == 1) >= np.sum(totals == 0)
    is_sized = counts.modality.is_sized_by_totals
    return (totals > 0) | bool(
        counts.pooling or not totals.any() or (has_true_zeros and not is_sized)
    )


def _of_rows(counts: Counts, rows: Array, workers: Workers) -> Counts:
    some = counts.of_rows(rows, workers)
    return replace(some, originals=find_originals(some.survey))
