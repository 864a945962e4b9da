"""The rate fit of an AnnData: made once, stored with each result, and found again by content."""

from copy import deepcopy
from dataclasses import astuple
from hashlib import blake2b

import numpy as np
from anndata import AnnData

from .._core.arrays import Array
from .._core.fitted import PER_SAMPLE, FittedRates, fit_rates
from .._core.model.counts import Counts
from .._core.options import RateOptions
from .._core.runtime.interrupts import interruptible
from .._core.runtime.threads import Workers
from .._report import say
from .._results import contents, entries
from .._results.marks import shared_values

METHOD_REVISION = 6  # Raise it when the fit changes, so that stored fits are made again.
_HASHED_BYTES = 2**18


@interruptible
def fit_or_reuse(
    adata: AnnData | None, counts: Counts, samples: Array, options: RateOptions, workers: Workers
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
            digest.update(b"-" if values is None else _digests(values, workers))
        return digest.hexdigest()

    if adata is None:  # Nothing will be stored, so there is no use for a fingerprint.
        return fit_rates(counts, options, workers), ""
    for key, entry in adata.uns.items():
        for modality in entries.modalities_of(entry) if entries.is_readable(entry) else ():
            if rates := contents.unpack_part(adata, key, modality):
                stored = entries.read_entry(adata, key, modality=modality)["rates"]["fingerprint"]
                if fingerprint(rates := rates[samples]) == stored:
                    say(f"    reusing the rates fitted for {key!r}")
                    return deepcopy(rates), stored
    rates = fit_rates(counts, options, workers)
    return rates, fingerprint(rates)


def _digests(values: Array, workers: Workers) -> bytes:
    """Hash an array in blocks, which the threads can share."""
    content = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    parts = workers.over_blocks(lambda b: blake2b(content[b]).digest(), len(content), _HASHED_BYTES)
    return b"".join(parts)
