"""The rate fit of an AnnData: made once, stored with each result, and found again by content."""

from copy import deepcopy
from dataclasses import astuple
from hashlib import blake2b
from typing import Any

import numpy as np
from anndata import AnnData

from .._core.arrays import Array
from .._core.fitted import PER_SAMPLE, FittedRates, fit_rates
from .._core.model.counts import Counts
from .._core.options import RateOptions
from .._core.runtime.interrupts import interruptible
from .._core.runtime.threads import Workers
from .._input.checks.counts import Selection
from .._input.checks.matching import GeneSet
from .._input.checks.sections import spacing
from .._input.options.arguments import AUTO
from .._input.options.resolved import Resolved
from .._report import say
from .._results import contents, entries
from .._results.marks import shared_values

METHOD_REVISION = 6  # Raise it when the fit changes, so that stored fits are made again.


@interruptible
def fit_or_reuse(
    adata: AnnData,
    counts: Counts,
    options: RateOptions,
    workers: Workers,
    samples: Array | None = None,
) -> tuple[FittedRates, str]:
    """Return a stored fit of the very same counts and options, or a new one, and its fingerprint.

    `samples` are the rows of `adata` that a modality's counts belong to.
    """
    inputs = counts.survey.hashes, counts.sizes, counts.batches, counts.labels, counts.covariates
    places = counts.pooling.places if counts.pooling else None
    settings = repr((METHOD_REVISION, counts.source.shape, astuple(options)))

    def fingerprint(rates: FittedRates) -> str:
        # The fit is part of it, so that one that was edited is not taken either.
        digest = blake2b(settings.encode(), digest_size=16)
        held = (getattr(rates, name) for name in PER_SAMPLE)
        for values in (*inputs, places, *held, *shared_values(rates)):
            digest.update(b"-" if values is None else np.ascontiguousarray(values).data)
        return digest.hexdigest()

    for key, entry in adata.uns.items():
        if not entries.is_readable(entry):
            continue
        for modality in entries.modalities_of(entry) or (None,):
            if rates := contents.unpack_part(adata, key, modality):
                rates = rates if samples is None else rates[samples]
                stored = entries.read_entry(adata, key, modality=modality)["rates"]["fingerprint"]
                if fingerprint(rates) == stored:
                    say(f"    reusing the rates fitted for {key!r}")
                    return deepcopy(rates), stored
    rates = fit_rates(counts, options, workers)
    return rates, fingerprint(rates)


def gene_set(selection: Selection, counts: Counts) -> GeneSet:
    """Return the genes that a result was made from."""
    return GeneSet(selection.gene_names, selection.used, counts.survey.gene_totals)


def recorded(
    resolved: Resolved, selection: Selection, counts: Counts, rates: FittedRates | None
) -> dict[str, Any]:
    """Return a result's `params`: the options, with what the data decided filled in."""
    params = resolved.params
    if selection.mask is None:
        params.pop("mask_var", None)
    elif params.get("mask_var", AUTO) is AUTO:  # Or hashtags were left out.
        params["mask_var"] = "highly_variable" if selection.modality is None else "array"
    if rates is None:
        return params
    if selection.places is not None:
        params.setdefault("smooth_width", counts.pooling.width if counts.pooling else 0.0)
        params["smoothed"] = counts.pooling is not None
        # A query's unit is held against it, whatever becomes of the reference's coordinates.
        if counts.pooling and (found := spacing(selection.places)) is not None:
            params["smooth_spacing"] = found
    sizing = params.get("size_factors")
    if counts.modality.is_sized_by_totals:
        sizing = "totals"
    elif not isinstance(sizing, str) or sizing == "totals":
        sizing = False
    params["n_rare_types"] = len(rates.rare_types or ())
    n_top_genes, n_factors = rates.model.loadings.shape
    return params | {"n_top_genes": n_top_genes, "n_factors": n_factors, "size_factors": sizing}
