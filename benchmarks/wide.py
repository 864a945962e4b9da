"""Memory beyond the input for very many features, at two sizes ten times apart. Needs Linux."""

import common
import pandas as pd
import simulations
from anndata import AnnData
from scaling import mapping

# Counts in a cell, features, and the deviation of their log means.
KINDS = {"60,000 genes": (1500, 60_000, 2.2), "500,000 peaks": (3000, 500_000, 1.0)}
SIZES = (20_000, 200_000)


def main() -> None:
    mapping(AnnData(simulations.atlas(12_000)[0]))  # Loads the kernels.
    rows = {}
    for kind, shape in KINDS.items():
        counts, labels = simulations.atlas(max(SIZES), *shape)
        for n_cells in SIZES:
            figures = mapping(adata := AnnData(counts[:n_cells]))
            rows[f"{n_cells:,} cells, {kind}"] = {
                "seconds": f"{figures['seconds']:.1f}",
                "GiB beyond the input": f"{figures['GiB beyond the input']:.2f}",
                "label accuracy": f"{common.accuracy(adata.obsm['X_psne'], labels[:n_cells]):.3f}",
            }
    common.write_table("wide", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
