"""From a selection to its checked counts and their fit, as a map or a graph stores them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._core.fitted import FittedRates
from .._core.joint.counts import JointCounts
from .._core.joint.fit import join
from .._core.joint.geometry import Joint
from .._core.model.counts import Counts
from .._core.runtime.threads import Workers
from .._input.checks.counts import Selection, checked_counts
from .._input.options.resolved import Resolved
from .._input.read import modalities
from .._input.read.modalities import JointSelection
from .._report import report_fit, say, warn
from .._results import contents, marks, writing
from .._results.entries import modality_prefix
from .rare_types import joined_labels, rare_type_labels
from .reuse import fit_or_reuse, gene_set, recorded

_LEAST_REPORTED = 0.1  # What is found in a modality of less weight hardly shows in the result.


@dataclass(frozen=True)
class Analysis:
    """Of one matrix. Flavors without a model have no rates."""

    selection: Selection
    counts: Counts
    rates: FittedRates | None
    fingerprint: str
    params: dict[str, Any]

    @property
    def is_empty(self) -> Array:
        return self.counts.survey.totals == 0

    def factors_key(self, key: str) -> str:
        return contents.per_sample_keys(key)["factors"]

    def rare_types(self) -> "pd.Categorical | None":
        names = self.selection.gene_names[self.selection.used]
        return None if self.rates is None else rare_type_labels(self.rates, names)

    def stored(
        self, key: str, coordinates: Array | None = None
    ) -> tuple[dict[str, Any], writing.Changes]:
        """Return the fields of the entry under `key`, and the changes to `obsm`."""
        fields: dict[str, Any] = {"row_marks": marks.pack_marks(self.rates, coordinates)}
        if coordinates is not None:
            fields["genes"] = contents.pack_genes(gene_set(self.selection, self.counts))
        if self.rates is None:
            return fields, {}
        model, arrays = contents.pack_rates(key, self.rates)
        fields["rates"] = model | {"fingerprint": self.fingerprint}
        return fields, {("obsm", name): values for name, values in arrays.items()}


@dataclass(frozen=True)
class JointAnalysis:
    """Of several modalities, the heaviest first. Each one's rates have a row for every sample."""

    parts: dict[str, Analysis]
    counts: JointCounts
    rates: Joint[FittedRates]
    params: dict[str, Any]

    @property
    def is_empty(self) -> Array:
        return self.counts.is_empty

    def factors_key(self, key: str) -> str:
        name, heaviest = next(iter(self.parts.items()))
        return heaviest.factors_key(modality_prefix(key, name))

    def rare_types(self) -> "pd.Categorical | None":
        weights = self.params["modality_weights"]
        shown = [part for name, part in self.parts.items() if weights[name] >= _LEAST_REPORTED]
        return joined_labels([part.rare_types() for part in shown])

    def stored(
        self, key: str, coordinates: Array | None = None
    ) -> tuple[dict[str, Any], writing.Changes]:
        held = {}
        changes: writing.Changes = {}
        for name, part in self.parts.items():
            fields, own = part.stored(modality_prefix(key, name), coordinates)
            held[name] = fields | {"scale": self.rates.scales[name]}
            changes |= own
        of_map = {} if coordinates is None else {"row_marks": marks.pack_marks(None, coordinates)}
        return {"modalities": held, **of_map}, changes


def analysed(
    adata: AnnData, selection: Selection | JointSelection, resolved: Resolved, workers: Workers
) -> Analysis | JointAnalysis:
    """Check the counts, and fit them unless `adata` holds that fit. Every warning is given."""
    if isinstance(selection, JointSelection):
        return _joint(adata, selection, resolved, workers)
    found = _fitted(
        adata, selection, checked_counts(selection, resolved, workers), resolved, workers
    )
    report_fit(found.rates, resolved.params)
    return found


def _fitted(
    adata: AnnData,
    selection: Selection,
    counts: Counts,
    resolved: Resolved,
    workers: Workers,
    samples: Array | None = None,
) -> Analysis:
    rates, fingerprint = None, ""
    if resolved.has_model:
        rates, fingerprint = fit_or_reuse(adata, counts, resolved.rates, workers, samples)
    params = recorded(resolved, selection, counts, rates)
    return Analysis(selection, counts, rates, fingerprint, params)


def _joint(
    adata: AnnData, selection: JointSelection, resolved: Resolved, workers: Workers
) -> JointAnalysis:
    counts = modalities.checked_joint_counts(selection, resolved, workers)
    parts = {
        name: _fitted(
            adata,
            own,
            counts.parts[name],
            selection.resolved(name, resolved),
            workers,
            counts.samples[name],
        )
        for name, own in selection.selections.items()
    }
    rates = {name: part.rates for name, part in parts.items() if part.rates is not None}
    given = {name: weight for name, weight in selection.weights.items() if weight}
    joined = join(counts, rates, given, resolved.rates.random_state, workers)
    for name in joined.tags:
        warn(modalities.tags_left_out(name, "has one feature a cell, unrelated to the rest, like"))
    modalities.warn_of_unmeasured(selection, joined.counts.is_empty)
    for name, weight in joined.weights.items():
        n_lacking = counts.n_samples - len(counts.samples[name])
        say(f"    {name!r} has a weight of {weight:.2f}; {n_lacking:,} samples lack it")
        if weight >= _LEAST_REPORTED:
            with modalities.about(name):
                report_fit(rates[name], resolved.params)
    params = _by_modality({name: parts[name].params for name in joined.weights})
    params["modality_weights"] = dict.fromkeys(selection.parts, 0.0) | joined.weights
    parts = {name: replace(parts[name], rates=own) for name, own in joined.rates.parts.items()}
    return JointAnalysis(parts, joined.counts, joined.rates, params)


def _by_modality(params: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """An option is recorded once if the modalities agree, and else as a dictionary."""
    merged = {}
    for option in dict.fromkeys(option for own in params.values() for option in own):
        values = {name: own[option] for name, own in params.items() if option in own}
        first = next(iter(values.values()))
        agree = len(values) == len(params) and all(
            np.array_equal(first, v) for v in values.values()
        )
        merged[option] = first if agree else values
    return merged
