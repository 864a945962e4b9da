"""Several modalities beside muon's WNN, and covariates beside scanpy's `regress_out`.

python benchmarks/joint.py accuracy FOLDER    # paired files hold obsm["protein_counts"] or
python benchmarks/joint.py covariates FOLDER  # obsm["atac_counts"]
python benchmarks/joint.py time               # run nothing else meanwhile
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import anndata as ad
import common
import methods
import muon
import numpy as np
import pandas as pd
import scanpy as sc
import simulations
from anndata import AnnData
from mudata import MuData
from scipy import sparse

PAIRED = ("teaseq_pbmc", "abseq_marrow", "cite_pbmc10k", "scicar_a549")
WITH_PROGRAM = ("pbmc_facs", "paul15", "pancreas_endocrinogenesis")
SEEDS = range(3)
TIMED, MOST_FOR_WNN = (10_000, 100_000), 10_000
Counts = dict[str, sparse.csr_matrix]


def as_mudata(counts: Counts) -> MuData:
    parts = {
        name: AnnData(sparse.csr_matrix(m, dtype="f4", copy=True)) for name, m in counts.items()
    }
    for name, part in parts.items():
        part.var_names = name + part.var_names
    return MuData(parts)


def load_pair(folder: Path, name: str) -> tuple[Counts, np.ndarray]:
    adata = ad.read_h5ad(folder / f"{name}.h5ad")[:4000]
    other = "protein" if "protein_counts" in adata.obsm else "atac"
    both = {"rna": adata.X, other: adata.obsm[f"{other}_counts"]}
    counts = {key: sparse.csr_matrix(matrix) for key, matrix in both.items()}
    rows = np.all([matrix.getnnz(axis=1) > 0 for matrix in counts.values()], axis=0)
    return {key: matrix[rows] for key, matrix in counts.items()}, common.codes(adata)[rows]


def wnn_umap(mdata: MuData, seed: int) -> np.ndarray:
    """Muon's steps: log values, CLR or TF-IDF; components; a graph each; WNN; UMAP."""
    for name, part in mdata.mod.items():
        if name == "rna":
            methods.log_pca(part, seed)
        elif name == "protein":
            part.X = part.X.toarray()
            muon.prot.pp.clr(part)
            sc.pp.pca(part, n_comps=min(30, part.n_vars - 1), random_state=seed)
        else:
            mdata.mod[name] = part = part[:, part.X.getnnz(axis=0) > 0].copy()
            muon.atac.pp.tfidf(part)
            muon.atac.tl.lsi(part, n_comps=30)
            part.obsm["X_pca"] = part.obsm["X_lsi"][:, 1:]  # The first follows depth.
        sc.pp.neighbors(part, use_rep="X_pca", random_state=seed)
    mdata.update()
    for part in mdata.mod.values():  # Muon indexes the distances as a matrix, not as an array.
        part.obsp["distances"] = sparse.csr_matrix(part.obsp["distances"])
    muon.pp.neighbors(mdata, random_state=seed)
    muon.tl.umap(mdata, random_state=seed)
    return mdata.obsm["X_umap"]


def accuracy(folder: Path) -> None:
    table, psne = {}, methods.psne()
    for name in PAIRED:
        counts, labels = load_pair(folder, name)
        other, both, rng = list(counts)[1], as_mudata(counts), np.random.default_rng(0)
        inputs = {"RNA": both["rna"], "the other": both[other], "joint": both}
        if other == "protein":
            shuffled = rng.permuted(counts[other].toarray(), axis=0)
            inputs["joint, antibodies shuffled"] = as_mudata(counts | {other: shuffled})
        row = table[name] = {}
        for title, data in inputs.items():
            found = [common.accuracy(psne(data, seed), labels) for seed in SEEDS]
            row[title] = f"{np.mean(found):.3f}"
            if isinstance(data, MuData):
                row[title] += f" ({data.uns['psne']['params']['modality_weights'][other]:.2f})"
        row["muon's WNN"] = f"{common.accuracy(wnn_umap(as_mudata(counts), 0), labels):.3f}"
    common.write_table("modalities", pd.DataFrame(table).T.fillna(""))


def with_program(adata: AnnData) -> AnnData:
    """Thin a graded program into 300 abundant genes. Its score has noise."""
    rng, entries = np.random.default_rng(0), adata.X.tocoo()
    level, effects = rng.random(adata.n_obs), np.zeros(adata.n_vars)
    abundant = np.argsort(-adata.X.sum(axis=0).A1)[:1500]
    effects[rng.choice(abundant, 300, replace=False)] = rng.choice([-2, 2], 300)
    effects = effects[entries.col]
    kept = np.exp(effects * level[entries.row] - np.maximum(effects, 0))
    entries.data = rng.binomial(entries.data.astype(int), kept).astype(np.float32)
    obs = adata.obs.assign(level=level, score=level + 0.05 * rng.normal(size=len(level)))
    return AnnData(entries.tocsr(), obs)[:, entries.sum(axis=0).A1 > 0].copy()


def with_mitochondrial_share(adata: AnnData) -> AnnData:
    own = adata[:, adata.var_names.str.startswith("MT-")].X.sum(axis=1).A1
    adata.obs["level"] = adata.obs["score"] = own / adata.X.sum(axis=1).A1
    return adata


def regressed_umap(adata: AnnData, seed: int) -> np.ndarray:
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000, subset=True)
    sc.pp.regress_out(adata, "score")
    sc.pp.scale(adata, max_value=10)
    sc.pp.pca(adata, n_comps=30, random_state=seed)
    return methods.umap_of(adata, "X_pca", seed)


def covariates(folder: Path) -> None:
    sets = {f"{name}, program": with_program(common.load(folder, name)) for name in WITH_PROGRAM}
    sets["pbmc3k, mitochondrial share"] = with_mitochondrial_share(common.load(folder, "pbmc3k"))
    compared = {
        "plain map": methods.psne(),
        "`covariates`": methods.psne(covariates="score"),
        "`regress_out`, UMAP": regressed_umap,
    }
    table: dict[str, dict[str, str]] = {title: {} for title in compared}
    for name, adata in sets.items():
        level = adata.obs["level"].to_numpy()
        for title, method in compared.items():
            points = method(adata.copy(), 0)
            shown = np.corrcoef(level, level[common.map_neighbors(points)].mean(axis=1))[0, 1]
            table[title][name] = f"{shown:.2f}, {common.accuracy(points, common.codes(adata)):.3f}"
    common.write_table("covariates", pd.DataFrame(table))


def with_antibodies(n_cells: int) -> Counts:
    """The atlas, and 200 overdispersed antibodies, of which a type has a tenth above background."""
    (rna, labels), rng = simulations.atlas(n_cells), np.random.default_rng(1)
    means = rng.lognormal(1.5, 1, 200) * np.where(rng.random((30, 200)) < 0.1, 15, 1)
    means = means[labels] * rng.lognormal(0, 0.4, (n_cells, 1))
    return {"rna": rna, "protein": sparse.csr_matrix(rng.poisson(rng.gamma(5, means / 5)))}


def timing() -> None:
    def rna(counts: Counts) -> AnnData:
        score = np.random.default_rng(0).random(counts["rna"].shape[0])
        return AnnData(counts["rna"], {"score": score})

    runs: dict[str, tuple[Callable, methods.Method]] = {
        "RNA": (rna, methods.psne()),
        "RNA, with a covariate": (rna, methods.psne(covariates="score")),
        "RNA and 200 antibodies": (as_mudata, methods.psne()),
        "the same, by muon's WNN": (as_mudata, wnn_umap),
    }
    for prepare, method in runs.values():  # A warm-up, for what they compile.
        method(prepare(with_antibodies(2000 if method is not wnn_umap else 500)), 0)
    table = {}
    for n_cells in TIMED:
        counts, seconds = with_antibodies(n_cells), {name: [] for name in runs}
        for turn in range(3):  # They alternate, since a machine's speed drifts.
            for name, (prepare, method) in runs.items():
                if method is wnn_umap and (turn or n_cells > MOST_FOR_WNN):
                    continue
                data, start = prepare(counts), time.perf_counter()
                method(data, 0)
                seconds[name].append(time.perf_counter() - start)
        medians = {name: np.median(found) for name, found in seconds.items() if found}
        table[f"{n_cells:,} cells"] = {
            name: f"{value:.1f} s ({value / medians['RNA']:.2f})" for name, value in medians.items()
        }
    common.write_table("joint time", pd.DataFrame(table).fillna("not run"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("report", choices=["accuracy", "covariates", "time"])
    parser.add_argument("folder", type=Path, nargs="?", help='.h5ad files, with obs["label"]')
    asked = parser.parse_args()
    if asked.report == "time":
        timing()
    elif asked.folder is None:
        parser.error("this report needs a folder")
    else:
        {"accuracy": accuracy, "covariates": covariates}[asked.report](asked.folder)
