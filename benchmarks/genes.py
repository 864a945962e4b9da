"""Markers and rates: known markers, planted ones and speed beside scanpy, and held-out counts."""

import time
from pathlib import Path

import anndata as ad
import common
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse, special

import psne_sc

KNOWN = {"CD19+ B": "CD79A", "CD56+ NK": "GNLY", "CD14+ Monocyte": "S100A9"}
N_PLANTED = 20
HELD_OUT = ("pbmc_facs", "kang_ifnb", "paul15", "starmap_mpfc", "spikes_reach")


def known_markers(folder: Path) -> None:
    adata = ad.read_h5ad(folder / "pbmc_facs.h5ad")
    names = psne_markers(adata)
    rows = [
        (group, gene, list(names[group]).index(gene) + 1, ", ".join(names[group][:10]))
        for group, gene in KNOWN.items()
    ]
    table = pd.DataFrame(rows, columns=["group", "known marker", "its rank", "first ten"])
    common.write_table("markers_known", table, index=False)


def psne_markers(adata: ad.AnnData) -> np.recarray:
    psne_sc.tl.markers(adata, "label", progress=False)
    return adata.uns["rank_genes_groups"]["names"]


def log_values(adata: ad.AnnData) -> ad.AnnData:
    logged = sc.pp.normalize_total(adata, copy=True)
    sc.pp.log1p(logged)
    return logged


def wilcoxon(logged: ad.AnnData, **options) -> np.recarray:
    sc.tl.rank_genes_groups(logged, "label", method="wilcoxon", **options)
    return logged.uns["rank_genes_groups"]["names"]


def planted(
    group_sizes: list[int], fold: float, overdispersion: float, seed: int
) -> tuple[ad.AnnData, np.ndarray]:
    """Cells of about 400 counts in 2,000 genes, and the genes that each group has more of."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(len(group_sizes)), group_sizes)
    rates = np.tile(rng.lognormal(0, 1.5, 2000), (len(group_sizes), 1))
    genes = rng.choice(2000, (len(group_sizes), N_PLANTED), replace=False)
    rates[np.arange(len(genes))[:, None], genes] *= fold
    rates /= rates.sum(axis=1, keepdims=True)
    means = rates[labels] * rng.lognormal(np.log(400), 0.5, (len(labels), 1))
    if overdispersion:
        means *= rng.gamma(1 / overdispersion, overdispersion, means.shape)
    adata = ad.AnnData(sparse.csr_matrix(rng.poisson(means), dtype=np.float32))
    adata.obs["label"] = pd.Categorical(labels.astype(str))
    return adata, genes.astype(str)


def planted_markers() -> None:
    cases = {
        "5 x 300 cells, 2-fold": ([300] * 5, 2, 0),
        "5 x 300 cells, 4-fold": ([300] * 5, 4, 0),
        "5 x 300 cells, 2-fold, overdispersed": ([300] * 5, 2, 0.5),
        "5 x 300 cells, 4-fold, overdispersed": ([300] * 5, 4, 0.5),
        "20 to 1,000 cells, 4-fold, overdispersed": ([20, 50, 130, 300, 1000], 4, 0.5),
    }
    methods = {
        "tl.markers": psne_markers,
        "Wilcoxon": lambda adata: wilcoxon(log_values(adata)),
        "Wilcoxon, ties corrected": lambda adata: wilcoxon(log_values(adata), tie_correct=True),
    }
    rows = []
    for case, settings in cases.items():
        for seed in range(3):
            adata, genes = planted(*settings, seed)
            for method, rank in methods.items():
                names = rank(adata)
                found = [np.isin(own, names[str(g)][:N_PLANTED]) for g, own in enumerate(genes)]
                rows.append((case, method, np.mean(found)))
    shares = pd.DataFrame(rows, columns=["groups", "method", "share"])
    table = shares.groupby(["groups", "method"])["share"].agg(common.mean_and_spread).unstack()
    common.write_table("markers_planted", table.loc[list(cases), list(methods)])


def speed() -> None:
    """The cells are repeated, since simulating all of them takes longer than ranking them."""
    some, _ = planted([500] * 10, 4, 0.5, 0)
    adata = ad.concat([some] * 20, index_unique="-")
    seconds = {}
    for name, rank, data in [
        ("tl.markers, from raw counts", psne_markers, adata),
        ("Wilcoxon, from log values", wilcoxon, log_values(adata)),
    ]:
        rank(data[::100].copy())
        start = time.perf_counter()
        rank(data)
        seconds[name] = time.perf_counter() - start
    times = pd.Series(seconds)
    table = {
        "seconds": times.map("{:.2f}".format),
        "ratio": (times / times.iloc[0]).map("{:.0f}".format),
    }
    common.write_table("markers_speed", pd.DataFrame(table))


def held_out_counts(folder: Path) -> None:
    table = {}
    for name in HELD_OUT:
        adata, rng = common.load(folder, name), np.random.default_rng(0)
        whole = adata.X.copy()
        adata.X.data = rng.binomial(whole.data.astype(int), 0.5).astype(np.float32)
        adata.X.eliminate_zeros()
        psne_sc.tl.psne(adata, max_iter=1, progress=False)
        expressed = np.flatnonzero(adata.X.getnnz(axis=0) >= 0.01 * adata.n_obs)
        genes = rng.choice(expressed, min(len(expressed), 300), replace=False)
        seen, held = adata.X[:, genes].toarray(), (whole - adata.X)[:, genes].toarray()
        totals = np.maximum(adata.X.sum(axis=1).A, 1)
        depths = totals / np.median(totals)
        means = seen.sum(axis=0) / depths.sum()
        rates = psne_sc.get.rates(adata, adata.var_names[genes], progress=False).to_numpy()
        # Normalised values are often 0, which no count could follow: give them their best blend.
        blends = [seen / depths * (1 - share) + share * means for share in np.linspace(0.05, 1, 20)]
        flat = means * depths
        table[name] = {
            "squared error: normalised": squared_error(held, seen) / squared_error(held, flat),
            "squared error: rates": squared_error(held, rates * depths) / squared_error(held, flat),
            "deviance: normalised": min(deviance(held, b * depths) for b in blends)
            / deviance(held, flat),
            "deviance: rates": deviance(held, rates * depths) / deviance(held, flat),
        }
    common.write_table("rates_held_out", pd.DataFrame(table).T.map("{:.2f}".format))


def squared_error(counts: np.ndarray, expected: np.ndarray) -> float:
    """Each gene's is relative to its mean, or the few abundant ones would decide the sum."""
    return float((((counts - expected) ** 2).sum(axis=0) / (counts.sum(axis=0) + 1)).sum())


def deviance(counts: np.ndarray, expected: np.ndarray) -> float:
    return float(2 * special.kl_div(counts, expected).sum())


if __name__ == "__main__":
    data = common.data_folder(__doc__)
    known_markers(data)
    planted_markers()
    held_out_counts(data)
    speed()
