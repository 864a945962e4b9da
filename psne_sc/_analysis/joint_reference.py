"""A map of several modalities as a reference. New cells are placed by those that they have."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._core.fitted import FittedRates
from .._core.joint.counts import JointCounts
from .._core.joint.donors import patterns
from .._core.joint.geometry import Joint
from .._core.layout.landmarks import landmark_rows
from .._core.layout.placement import Placed, joined
from .._core.newcomers import as_compared
from .._core.runtime.threads import Workers
from .._input.checks.counts import NoCountsError
from .._input.read import modalities
from .._input.read.modalities import JointSelection
from .reference import PlacedQuery, Reference


@dataclass(frozen=True)
class JointReference:
    """Each modality as a reference on the one map, the heaviest first."""

    parts: dict[str, Reference]
    rates: Joint[FittedRates]

    def receive(
        self,
        selection: JointSelection,
        labels: list[Array],
        align: bool,
        check_values: bool,
        workers: Workers,
    ) -> PlacedQuery:
        """As `Reference.receive`. The selection's modalities are named as the reference's."""
        read, columns = {}, {}
        for name, chosen in modalities.distinct_warnings(selection).items():
            with suppress(NoCountsError), modalities.about(name, may_leave_out=False):
                read[name], columns[name] = self.parts[name].shared_counts(
                    chosen, align, check_values, workers
                )
        if not read:
            raise ValueError("The new cells have no counts in the map's features. Check `layer`.")
        samples = {name: selection.parts[name].samples for name in read}
        # Only a total of zero is taken as not measured: no cell's place may depend on the others.
        counts = JointCounts(read, samples, selection.n_samples).measured(workers, least_depth=0)
        modalities.warn_of_unmeasured(selection, counts.is_empty)
        rows = landmark_rows(self.rates, np.random.default_rng(0), counts.source, workers)
        new = {
            name: self.parts[name].projected(own, columns[name], rows, align, workers)
            for name, own in counts.parts.items()
        }
        known = Joint(
            {n: as_compared(self.rates.parts[n][rows], align) for n in new}, self.rates.scales
        )

        own_rows = counts.own_rows
        found: list[tuple[Placed, Array]] = []
        # Samples without any counts take the first result.
        order, trust = np.zeros(counts.n_samples, int), np.ones(counts.n_samples, np.float32)
        for held, some in patterns(own_rows).items():
            if not held:
                continue
            rates = Joint(
                {name: new[name].rates[own_rows[name][some]] for name in held}, known.scales
            )
            heaviest, own = new[held[0]], own_rows[held[0]][some]
            order[some] = sum(len(novelty) for _, novelty in found) + np.arange(len(some))
            trust[some] = 1 if heaviest.trust is None else heaviest.trust[own]
            found.append(
                self.parts[held[0]].placed(
                    known.only(held),
                    rates,
                    heaviest.shallowness[own],
                    rows,
                    labels,
                    counts.source,
                    workers,
                )
            )
        placed = Placed(*(values[order] for values in vars(joined([p for p, _ in found])).values()))
        novelties = np.concatenate([novelty for _, novelty in found])[order]
        return PlacedQuery(placed, novelties, counts.is_empty, trust if align else None)
