import warnings

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import csr_matrix


def pbmc() -> AnnData:
    """Raw UMI counts of 700 blood cells x 765 genes, from the data that scanpy ships.

    The cells are from 10x Genomics' 68k PBMC data (Zheng et al., 2017). Scanpy holds them
    log-normalised, with each cell's total, from which the counts follow.

    Returns
    -------
    Counts in ``X``, and the authors' cell types in ``obs["label"]``.
    """
    import scanpy as sc

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Some releases warn of their own file's age.
        shipped = sc.datasets.pbmc68k_reduced()
    if "counts" in shipped.layers:
        counts = csr_matrix(shipped.layers["counts"])
    else:
        totals = shipped.obs["n_counts"].to_numpy()[:, None]
        counts = csr_matrix(shipped.raw.X).expm1().multiply(totals / 1e4).tocsr().rint()
    return AnnData(
        counts.astype(np.int32),
        obs=pd.DataFrame({"label": shipped.obs["bulk_labels"]}),
        var=pd.DataFrame(index=shipped.var_names),
    )
