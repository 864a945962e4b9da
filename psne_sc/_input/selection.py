"""What reading a user's object gives: modalities as plain matrices, with what is known of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.model.windows import Places

ONLY = ""  # The name of the modality of a plain AnnData or matrix.


@dataclass(frozen=True)
class SampleColumns:
    """What a call is told of each sample, whatever the modality."""

    batches: Array | None = None  # Samples x columns, as codes from 0.
    labels: Array | None = None  # Codes, and -1 where unknown.
    places: Places | None = None  # To smooth over.
    covariates: Array | None = None  # Samples x columns.

    def __getitem__(self, rows: Array) -> "SampleColumns":
        some = SampleColumns(*(None if v is None else v[rows] for v in vars(self).values()))
        if some.batches is None:
            return some
        # A batch may have none of these rows, so the codes are given anew.
        return replace(some, batches=np.column_stack([pd.factorize(c)[0] for c in some.batches.T]))


@dataclass(frozen=True)
class Matrix:
    """One modality's unread values, and the names by which to speak of them."""

    name: str
    values: Any
    code: str  # The holder as messages name it, such as "adata".
    label: str  # The values as messages name them, in backticks.
    sample_names: pd.Index
    gene_names: pd.Index
    samples: Array  # Each row's position among the samples of all modalities.
    columns: SampleColumns
    mask: Array | None = None
    sizes: Array | None = None  # None: each sample's total.
    # The `layer`, `use_raw`, `mask_var` and `size_factors` that hold for this modality.
    options: Mapping[str, Any] = field(default_factory=dict)
    # Where else counts may be, by the argument that would choose them.
    alternatives: Mapping[str, Callable[[], Any]] = field(default_factory=dict)
    # Columns that tell each feature's kind, with the code for the mask of the kind {}.
    types: tuple[tuple[pd.Series, str], ...] = ()
    warnings: tuple[str, ...] = ()  # They are given when the values are checked.

    @property
    def used(self) -> Array:
        return np.ones(len(self.gene_names), bool) if self.mask is None else self.mask


@dataclass(frozen=True)
class Selection:
    """The modalities that a call uses."""

    parts: dict[str, Matrix]
    n_samples: int
    warnings: tuple[str, ...] = ()  # Those that concern no single modality.
    weights: dict[str, float] = field(default_factory=dict)  # As given, and 0 for those left out.
    empty_key: str | None = None  # The column of `obs` that will mark the empty samples.
    # By option, what to call the columns that were given as arrays.
    column_names: Mapping[str, Any] = field(default_factory=dict)
