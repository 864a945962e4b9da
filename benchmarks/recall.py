"""The approximate neighbour search beside the exact one. It is forced on small data too."""

import common
import numpy as np
import pandas as pd
import simulations

from psne_sc import PSNE
from psne_sc._core.graph.affinities import conditional_affinities
from psne_sc._core.graph.divergence import RateDivergence
from psne_sc._core.graph.inverted_file import InvertedFile
from psne_sc._core.graph.neighbors import exact_neighbors
from psne_sc._core.runtime.threads import Workers
from psne_sc._input.selection import ONLY


def recall(counts: object) -> float:
    """The share of the exact neighbours' affinity that is found, over up to 5,000 cells."""
    rates = PSNE(max_iter=1, progress=False).fit(counts)._reference.parts[ONLY].rates
    rng = np.random.default_rng(1)
    with Workers(2) as workers:
        divergence = rates.divergence(workers)
        rows = rng.permutation(divergence.shape[0])[:5000]
        some = RateDivergence(divergence.queries[rows], divergence.keys)
        found = InvertedFile(divergence, 60, rng, workers).search(some.queries, workers, rows)
        truth = exact_neighbors(some, 60, workers, rows)
        mass = conditional_affinities(truth.divergences, 30, workers)
    # Shallow cells often have equal counts, and either search may take any of those.
    kinds = np.unique(divergence.keys, axis=0, return_inverse=True)[1].ravel()
    is_found = (kinds[truth.indices][:, :, None] == kinds[found.indices][:, None]).any(axis=2)
    return float((mass * is_found).sum(axis=1).mean())


def main() -> None:
    folder = common.data_folder(__doc__)
    sets = {
        p.stem: common.load(folder, p.stem, most_cells=10**9).X
        for p in sorted(folder.glob("*.h5ad"))
    }
    sets = {name: counts for name, counts in sets.items() if counts.shape[0] >= 2000}
    sets["simulated atlas"] = simulations.atlas(100_000)[0]
    rows = [(name, f"{y.shape[0]:,}", f"{recall(y):.3f}") for name, y in sets.items()]
    common.write_table(
        "recall", pd.DataFrame(rows, columns=["data", "cells", "recall"]), index=False
    )


if __name__ == "__main__":
    main()
