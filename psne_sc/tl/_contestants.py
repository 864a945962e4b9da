"""What the methods of `tl.compare` are shown, and the two that are built in."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy.sparse import hstack

from .._core.arrays import Array
from .._core.evidence.prediction import Parted
from .._input.options import arguments
from .._input.read.dataset import Dataset
from .._input.selection import ONLY, Selection
from ._psne import psne as make_map

_VARIABLE_GENES, _COMPONENTS = 2000, 50  # As in scanpy's tutorials.


@dataclass(frozen=True)
class Shown:
    """The sample without its held-out features. Nothing in `obsm` or `var` can betray them."""

    data: Dataset
    selection: Selection
    parted: Parted
    asked: Mapping[str, Any]

    def mapped_by(self, method: Callable[[Any], Any]) -> Any:
        """Give a method an object of its own, of the user's kind."""
        obs, key, parts = self._obs(), self.data.modality_key, self.parted.parts
        names = {}
        for name, part in parts.items():
            matrix = self.selection.parts[name]
            names[name] = make_index_unique(
                matrix.gene_names[matrix.used][part.columns].astype(str)
            )
        if ONLY in parts or key is not None:
            var = pd.concat(
                pd.DataFrame({key: name} if key else {}, own) for name, own in names.items()
            )
            var.index = make_index_unique(var.index)
            return method(
                AnnData(hstack([p.counts for p in parts.values()], "csr").copy(), obs, var)
            )
        from mudata import MuData  # Only its users have it.

        each = {
            name: AnnData(p.counts.copy(), obs.iloc[p.samples, :0], pd.DataFrame(index=names[name]))
            for name, p in parts.items()
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of names that the modalities share.
            cells = MuData(each)[obs.index].copy()
        cells.obs = obs
        return method(cells)

    def _obs(self) -> pd.DataFrame:
        table, rows = self.data.samples, self.parted.rows
        columns = {column.name: column.array[rows] for column in table.columns()}
        for option in ("batch_key", "covariates"):
            for key in arguments.column_names(option, self.asked[option]):
                columns[key] = table.column(option, key).array[rows]
        return pd.DataFrame(columns, make_index_unique(table.names[rows].astype(str)))


def psne(shown: Shown, seed: int, n_jobs: int | None, progress: bool) -> Array:
    """Return the map that `tl.psne` makes with the options of the call."""
    sizes = {name: "totals" if p.has_depths else False for name, p in shown.parted.parts.items()}
    options = {name: shown.asked[name] for name in ("modality_key", "batch_key", "covariates")}
    options |= {"size_factors": sizes.get(ONLY, sizes), "check_values": False}

    def draw(cells: Any) -> Array:
        make_map(cells, **options, random_state=seed, n_jobs=n_jobs, progress=progress)
        return np.asarray(cells.obsm["X_psne"])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The whole counts have had their warnings.
        return shown.mapped_by(draw)


def umap(shown: Shown, seed: int) -> Array:
    """Return scanpy's usual UMAP. Batches and covariates are regressed out of the log values."""
    seed, scores = seed % 2**31, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They would be of calls that the user did not make.
        for part in shown.parted.parts.values():
            cells = AnnData(part.counts.copy())
            if part.has_depths:
                sc.pp.normalize_total(cells)
            sc.pp.log1p(cells)
            if cells.n_vars > _VARIABLE_GENES:
                sc.pp.highly_variable_genes(cells, n_top_genes=_VARIABLE_GENES, subset=True)
            own = cells.X.toarray()
            own = own - part.nuisances @ np.linalg.lstsq(part.nuisances, own)[0]
            if min(own.shape) > 2:
                own = sc.pp.pca(own, min(_COMPONENTS, min(own.shape) - 1), random_state=seed)
            scores.append(np.zeros((len(shown.parted.rows), own.shape[1]), np.float32))
            scores[-1][part.samples] = own / np.sqrt(own.var(axis=0).sum() + 1e-30)
        cells = AnnData(np.hstack(scores))
        sc.pp.neighbors(cells, use_rep="X", random_state=seed)
        sc.tl.umap(cells, random_state=seed)
    return np.asarray(cells.obsm["X_umap"])
