"""From a selection to its checked counts and their fit, as a map or a graph stores them."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from anndata import AnnData
from scipy.sparse import csr_matrix

from .._core.arrays import Array
from .._core.fitted import FittedRates
from .._core.joint.counts import JointCounts
from .._core.joint.fit import Joined, fit_jointly
from .._core.joint.geometry import Joint
from .._core.layout.descent import Layout
from .._core.model.counts import Counts
from .._core.pipeline import embed
from .._core.runtime.threads import Workers
from .._input.checks import tags
from .._input.checks.counts import all_counts
from .._input.checks.matching import GeneSet
from .._input.checks.sections import spacing
from .._input.options.resolved import Resolved
from .._input.selection import ONLY, Matrix, Selection
from .._report import about, report_fit, report_layout, say, warn
from .._results import contents, entries, marks, writing
from . import pairing
from .counts import checked_counts
from .measured import warn_of_failures
from .origin import OF_MODEL
from .rare_types import joined_labels, rare_type_labels
from .reuse import fit_or_reuse

_LEAST_REPORTED = 0.1  # What is found in a modality of less weight hardly shows in the result.


@dataclass(frozen=True)
class Analysis:
    """One or more modalities, the heaviest first. Each one's rates have a row for every sample."""

    selection: Selection
    counts: JointCounts
    rates: Joint[FittedRates] | None  # None in the flavors that compare the counts themselves.
    weights: dict[str, float]
    fingerprints: dict[str, str]
    params: dict[str, Any]
    asked: dict[str, Any]  # The model's options that were given, and not chosen from the data.

    def genes(self, name: str) -> GeneSet:
        matrix, totals = self.selection.parts[name], self.counts.parts[name].survey.gene_totals
        return GeneSet(matrix.gene_names, matrix.used, totals)

    def rare_types(self) -> "pd.Categorical | None":
        found = []
        for name, rates in self.rates.parts.items() if self.rates else ():
            if self.weights[name] >= _LEAST_REPORTED:
                matrix = self.selection.parts[name]
                found.append(rare_type_labels(rates, matrix.gene_names[matrix.used]))
        return joined_labels(found)

    def laid_out(self, resolved: Resolved, workers: Workers) -> tuple[Layout, csr_matrix | None]:
        """Return the map and, in a flavor without rates, the counts that were compared."""
        compared = None if self.rates else all_counts(self.counts.parts[ONLY], workers)
        layout = embed(self.counts, self.rates or compared, resolved.layout, workers)
        report_layout(layout, resolved.layout)
        return layout, compared

    def stored(
        self, adata: AnnData, key: str, coordinates: Array | None = None
    ) -> tuple[dict[str, Any], writing.Changes]:
        """Return the fields of the entry under `key`, and its arrays, the heaviest first."""
        held: dict[str, dict[str, Any]] = {}
        changes: writing.Changes = {}
        for name in self.weights:
            rates = self.rates.parts[name] if self.rates else None
            held[name] = {"row_marks": marks.pack_marks(rates, coordinates)}
            if coordinates is not None:
                held[name]["genes"] = contents.pack_genes(self.genes(name))
            if rates is not None:
                prefix = writing.free_prefix(adata, key, f"{key}_{name}" if name else key)
                model, arrays = contents.pack_rates(prefix, rates)
                held[name]["rates"] = model | {"fingerprint": self.fingerprints[name]}
                changes |= {("obsm", array): values for array, values in arrays.items()}
            if self.rates and name in self.rates.is_imputed:
                changes["obs", contents.imputed_key(prefix)] = self.rates.is_imputed[name]
        if self.rates is None or ONLY in held:
            return held[ONLY] | {"asked": self.asked}, changes
        parts = {name: own | {"scale": self.rates.scales[name]} for name, own in held.items()}
        of_map = {} if coordinates is None else {"row_marks": marks.pack_marks(None, coordinates)}
        return {"modalities": parts, "asked": self.asked, **of_map}, changes


def analysed(
    adata: AnnData | None, selection: Selection, resolved: Resolved, workers: Workers
) -> Analysis:
    """Check the counts, and fit them unless `adata` holds that fit. Every warning is given."""
    selection, counts = checked_counts(selection, resolved, workers)
    if not resolved.has_model:
        params = _recorded(resolved, selection.parts[ONLY], counts.parts[ONLY], None)
        return Analysis(selection, counts, None, {ONLY: 1.0}, {}, params, {})
    pairing.warn_of_droplets(counts)
    fingerprints = {}

    def fit(name: str, own: Counts, samples: Array) -> FittedRates:
        rates, fingerprints[name] = fit_or_reuse(adata, own, samples, resolved.rates, workers)
        return rates

    given = {name: weight for name, weight in selection.weights.items() if name in counts.parts}
    joined = fit_jointly(counts, fit, given, resolved.rates.random_state, workers)
    _report(joined, selection, resolved)
    pairing.warn_of_other_order(joined, given)
    params = entries.joint_params(
        {
            name: _recorded(resolved, selection.parts[name], joined.counts.parts[name], rates)
            for name, rates in joined.rates.parts.items()
        }
    )
    if ONLY not in selection.parts:
        everyone = dict.fromkeys([*selection.parts, *selection.weights], 0.0)
        params["modality_weights"] = everyone | joined.weights
    asked = {name: value for name, value in resolved.params.items() if name in OF_MODEL}
    return Analysis(
        selection, joined.counts, joined.rates, joined.weights, fingerprints, params, asked
    )


def _report(joined: Joined, selection: Selection, resolved: Resolved) -> None:
    for name in joined.tags:
        warn(tags.left_out(name, "has one feature a cell, unrelated to the rest, like"))
    for name, weight in joined.weights.items():
        warn_of_failures(selection.parts[name], joined.n_failed.get(name, 0))
        if name != ONLY:
            n_lacking = selection.n_samples - len(joined.counts.samples[name])
            say(f"    {name!r} has a weight of {weight:.2f}; {n_lacking:,} samples lack it")
        if weight >= _LEAST_REPORTED:
            params = resolved.params | dict(selection.column_names)
            if joined.counts.parts[name].labels is None:  # They were too few, as a warning said.
                params.pop("labels_key", None)
            with about(name):
                report_fit(joined.rates.parts[name], params)


def _recorded(
    resolved: Resolved, matrix: Matrix, counts: Counts, rates: FittedRates | None
) -> dict[str, Any]:
    """One modality's `params`: the options, with what the data decided filled in."""
    own = {option: value for option, value in matrix.options.items() if option in resolved.values}
    if "use_raw" in own:
        own["use_raw"] = bool(own["use_raw"])
    params = Resolved(resolved.values | own).params
    if matrix.mask is not None:
        params.setdefault("mask_var", "array")  # Hashtags were left out.
    if rates is None:
        return params
    if (places := matrix.columns.places) is not None:
        params.setdefault("smooth_width", counts.pooling.width if counts.pooling else 0.0)
        params["smoothed"] = counts.pooling is not None
        # It is stored so that a query's unit can be checked even if the column is dropped.
        if counts.pooling and (found := spacing(places)) is not None:
            params["smooth_spacing"] = found
    sizing = params.get("size_factors")
    if counts.modality.is_sized_by_totals:
        sizing = "totals"
    elif not isinstance(sizing, str) or sizing == "totals":
        sizing = False
    params["n_rare_types"] = len(rates.rare_types or ())
    n_top_genes, n_factors = rates.model.loadings.shape
    return params | {"n_top_genes": n_top_genes, "n_factors": n_factors, "size_factors": sizing}
