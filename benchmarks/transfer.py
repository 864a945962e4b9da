"""Batches beside Harmony, new cells beside Symphony and scanpy, novelty, and guiding labels."""

from pathlib import Path

import common
import methods
import numpy as np
import pandas as pd
import scanpy as sc
import symphonypy
from anndata import AnnData
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

import psne_sc

BATCHED = ("kang_ifnb", "mixology_cellmix", "starmap_mpfc", "seqfish_embryo")
LEFT_OUT = ("CD14+ Monocyte", "CD19+ B", "CD34+", "CD56+ NK")
GUIDED = ("pbmc_facs", "kang_ifnb", "newsgroups20", "starmap_mpfc")


def load(folder: Path, name: str) -> AnnData:
    adata = common.load(folder, name)
    adata.obs["batch"] = adata.obs["batch" if "batch" in adata.obs else "condition"]
    return adata


def in_small_batches(adata: AnnData) -> AnnData:
    """Cut each batch into random parts of 28 cells."""
    shuffled = adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()
    parts = shuffled.obs.groupby("batch", observed=True).cumcount() // 28
    shuffled.obs["true batch"] = shuffled.obs["batch"]
    shuffled.obs["batch"] = pd.Categorical(shuffled.obs["batch"].astype(str) + parts.astype(str))
    return shuffled


def batches(folder: Path) -> None:
    sets = {name: load(folder, name) for name in BATCHED}
    sets[f"{BATCHED[0]}, in batches of 28"] = in_small_batches(sets[BATCHED[0]])
    compared = {"p-SNE": methods.psne(batch_key="batch"), "Harmony": methods.harmony_umap}
    table = {}
    for name, adata in sets.items():
        labels = common.codes(adata)
        batch = common.codes(adata, "true batch" if "true batch" in adata.obs else "batch")
        kin = pd.DataFrame({"label": labels, "batch": batch})
        due = 1 - (kin.groupby(["label", "batch"]).transform("size") / np.bincount(labels)[labels])
        for method, embed in compared.items():
            points = embed(adata.copy(), 0)
            met = batch[common.map_neighbors(points)] != batch[:, None]
            accuracy = common.accuracy_across(points, labels, batch)
            table.setdefault(f"accuracy: {method}", {})[name] = f"{accuracy:.3f}"
            table.setdefault(f"mixing: {method}", {})[name] = f"{met.mean() / due.mean():.2f}"
    common.write_table("batches", pd.DataFrame(table).iloc[:, [0, 2, 1, 3]])


def by_psne(new: AnnData, reference: AnnData, align: bool) -> pd.Series:
    psne_sc.tl.psne(reference, batch_key="batch")
    return psne_sc.tl.ingest(new, reference, obs="label", align=align, copy=True).obs["label"]


def prepared(new: AnnData, reference: AnnData) -> tuple[AnnData, AnnData]:
    """The new cells' log values, and the reference's scaled components."""
    sc.pp.normalize_total(new, target_sum=np.median(reference.X.sum(axis=1).A1))
    sc.pp.log1p(new)
    reference = methods.scaled_pca(reference, 0)
    return new[:, reference.var_names].copy(), reference


def by_symphony(new: AnnData, reference: AnnData) -> pd.Series:
    new, reference = prepared(new, reference)
    if (
        reference.obs["batch"].nunique() == 1
    ):  # It takes its clusters from Harmony, which needs two.
        reference.obs["batch"] = pd.Categorical(np.arange(reference.n_obs) % 2).astype(str)
    symphonypy.pp.harmony_integrate(reference, key="batch", verbose=False)
    symphonypy.tl.map_embedding(new, reference)
    symphonypy.tl.transfer_labels_kNN(new, reference, "label", n_neighbors=15)
    return new.obs["label"]


def by_scanpy(new: AnnData, reference: AnnData) -> pd.Series:
    new, reference = prepared(new, reference)
    means, deviations = (reference.var[column].to_numpy() for column in ("mean", "std"))
    new.X = np.clip((new.X.toarray() - means) / deviations, -10, 10)
    sc.pp.neighbors(reference, n_pcs=30)
    sc.tl.ingest(new, reference, obs="label", embedding_method="pca")
    return new.obs["label"]


def ingest(folder: Path) -> None:
    compared = {
        "align=True": lambda new, reference: by_psne(new, reference, True),
        "align=False": lambda new, reference: by_psne(new, reference, False),
        "symphonypy": by_symphony,
        "sc.tl.ingest": by_scanpy,
    }
    table = {}
    for name in BATCHED:
        adata = load(folder, name)
        is_new = (adata.obs["batch"] == adata.obs["batch"].iloc[-1]).to_numpy()
        new, reference = adata[is_new].copy(), adata[~is_new].copy()
        truth = new.obs.pop("label").to_numpy(str)
        table[name] = {
            method: np.mean(label(new.copy(), reference.copy()).to_numpy(str) == truth)
            for method, label in compared.items()
        }
    common.write_table("ingest", pd.DataFrame(table).T.map("{:.3f}".format))


def novelty(folder: Path) -> None:
    adata, table = common.load(folder, "pbmc_facs"), {}
    known, new = adata[::2], adata[1::2].copy()
    for missing in LEFT_OUT:
        reference = psne_sc.tl.psne(known[known.obs["label"] != missing], copy=True)
        psne_sc.tl.ingest(new, reference, align=True)
        scores, is_missing = new.obs["psne_novelty"], new.obs["label"] == missing
        table[missing] = {
            "AUC": roc_auc_score(is_missing, scores),
            "its cells above 0.95": np.mean(scores[is_missing] > 0.95),
            "known cells above 0.95": np.mean(scores[~is_missing] > 0.95),
        }
    table = pd.DataFrame(table).T.rename_axis("left out")
    common.write_table("novelty", table.map("{:.3f}".format))


def guided(folder: Path) -> None:
    table = {}
    for name in GUIDED:
        adata, rng = common.load(folder, name), np.random.default_rng(0)
        labels, is_known = common.codes(adata), rng.permutation(adata.n_obs) % 5 == 0
        adata.obs["known"] = adata.obs["label"].where(is_known)
        adata.obs["random"] = rng.permutation(adata.n_obs) % 5
        table[name] = row = {}
        for title, key in {"plain map": None, "labels_key": "known"}.items():
            points = methods.psne(labels_key=key)(adata, 0)
            voters = KNeighborsClassifier(15).fit(points[is_known], labels[is_known])
            row[title] = voters.score(points[~is_known], labels[~is_known])
        points = methods.psne(labels_key="random")(adata, 0)
        row["five random labels"] = common.accuracy(points, adata.obs["random"].to_numpy())
    common.write_table("guided", pd.DataFrame(table).T.map("{:.3f}".format))


if __name__ == "__main__":
    data = common.data_folder(__doc__)
    for part in (ingest, batches, novelty, guided):
        part(data)
