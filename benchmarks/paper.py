"""The experiments of Mudrik and Charles (2026), as far as their data, or stand-ins, exist."""

from collections.abc import Callable, Iterator
from pathlib import Path

import common
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.stats import spearmanr
from sklearn import decomposition, manifold
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC
from umap import UMAP

from psne_sc import PSNE, datasets

SEEDS = range(5)
SIMULATIONS = {"angular": datasets.angular, "sequential": datasets.sparse_sequential}
Embedder = Callable[[np.ndarray, int, int], np.ndarray]


def ours(**options: object) -> Embedder:
    return lambda y, d, seed: PSNE(n_components=d, random_state=seed, **options).fit_transform(y)


def theirs(kind: type, transform: Callable = np.asarray, **options: object) -> Embedder:
    def embed(counts: np.ndarray, d: int, seed: int) -> np.ndarray:
        extra = {"random_state": seed} if kind is not manifold.Isomap else {}
        if kind is manifold.TSNE:
            extra["method"] = "exact" if d > 3 else "barnes_hut"
        return kind(n_components=d, **extra, **options).fit_transform(transform(counts))

    return embed


METHODS = {
    "paper, w=0.5": ours(flavor="paper", sharpness=0.5, learning_rate=200),
    "paper, w=1": ours(flavor="paper"),
    "paper, w=2": ours(flavor="paper", sharpness=2),
    "counts": ours(flavor="counts"),
    "fitted": ours(),
    "t-SNE": theirs(manifold.TSNE),
    "t-SNE, log": theirs(manifold.TSNE, np.log1p),
    "t-SNE, root": theirs(manifold.TSNE, np.sqrt),
    "UMAP": theirs(UMAP),
    "Isomap": theirs(manifold.Isomap),
    "MDS": theirs(manifold.MDS),
    "Spectral": theirs(manifold.SpectralEmbedding),
    "NMF": theirs(decomposition.NMF, max_iter=500),
    "PCA": theirs(decomposition.PCA),
}


def scores(points: np.ndarray, adata: AnnData) -> dict[str, float]:
    labels, folds = common.codes(adata), StratifiedKFold(5, shuffle=True, random_state=0)
    result = {
        "kNN": cross_val_score(KNeighborsClassifier(), points, labels, cv=folds).mean(),
        "SVM": cross_val_score(SVC(), points, labels, cv=folds).mean(),
        "ARI": common.ari(points, labels),
    }
    if "t" in adata.obs:
        result["Spearman"] = np.nanmax([abs(spearmanr(x, adata.obs["t"])[0]) for x in points.T])
    return result


def compare(adata: AnnData, d: int, seed: int, **tags: object) -> Iterator[dict]:
    for name, embed in METHODS.items():
        points = embed(np.asarray(adata.X, float), d, seed)
        yield tags | {"method": name, "seed": seed, "points": points} | scores(points, adata)


def stand_ins(folder: Path) -> dict[str, AnnData]:
    """Text and spikes, prepared as the paper prepares its own."""
    found = {}
    if (folder / "newsgroups20.h5ad").exists():
        posts, rng = (
            common.load(folder, "newsgroups20", most_cells=20_000),
            np.random.default_rng(0),
        )
        labels = common.codes(posts)
        rows = [rng.choice(np.flatnonzero(labels == g), 70, replace=False) for g in range(0, 20, 4)]
        posts = posts[np.concatenate(rows)]
        is_telling = (posts.X.getnnz(axis=0) <= posts.n_obs / 2) & (posts.var_names.str.len() > 2)
        is_telling &= ~posts.var_names.isin(ENGLISH_STOP_WORDS)
        found["text"] = posts[:, np.argsort(-posts.X.sum(axis=0).A1 * is_telling)[:100]]
    if (folder / "spikes_reach.h5ad").exists():
        found["spikes"] = common.load(folder, "spikes_reach")
        found["thinned spikes"] = common.load(folder, "spikes_reach", depth=15)  # The paper's rate.
    found = {name: adata[adata.X.getnnz(axis=1) > 0] for name, adata in found.items()}
    return {name: AnnData(adata.X.toarray(), adata.obs.copy()) for name, adata in found.items()}


def main_comparison(folder: Path) -> None:
    real, rows = stand_ins(folder), []
    for seed in SEEDS:
        drawn = {name: make(random_state=seed) for name, make in SIMULATIONS.items()}
        for name, adata in (drawn | real).items():
            rows += compare(adata, 2, seed, data=name)
    runs = pd.DataFrame(rows)
    runs["rank"] = (
        runs.groupby(["data", "seed"])[["kNN", "SVM", "ARI"]].rank(ascending=False).mean(axis=1)
    )

    def table(measure: str, formatter: Callable) -> pd.DataFrame:
        return runs.pivot_table(measure, "method", "data", formatter, sort=False)

    summary = table("kNN", common.mean_and_spread).add_suffix(": kNN")
    summary.insert(
        2, "sequential: Spearman", table("Spearman", common.mean_and_spread)["sequential"]
    )
    common.write_table("paper_scores", summary)
    common.write_table("paper_ranks", table("rank", "mean").map("{:.1f}".format))

    shown = ["paper, w=1", "counts", "fitted", "t-SNE", "UMAP", "PCA"]
    last = runs[runs["seed"] == SEEDS[-1]].set_index(["data", "method"])["points"]
    figure, axes = common.panels(len(drawn | real), len(shown), 2.1)
    for row, (name, adata) in zip(axes, (drawn | real).items(), strict=True):
        row[0].set_ylabel(name)
        for ax, method in zip(row, shown, strict=True):
            common.draw(ax, last[name, method], common.codes(adata), method)
    common.write_image("paper_maps", figure)


def sweeps() -> None:
    scales = {"angular": [1, 0.5, 0.25, 0.12, 0.06], "sequential": [1, 0.6, 0.35, 0.2, 0.1]}
    measures = {"angular": "kNN", "sequential": "Spearman"}
    baseline_styles = [colour + dashes for colour in "kcm" for dashes in ("--", ":", "-.")]
    figure, axes = common.panels(2, 2, 4.6)
    summary = {}
    for row, (name, make) in zip(axes, SIMULATIONS.items(), strict=True):
        sparser, wider = [], []
        for scale in scales[name]:
            drawn = [make(rate_scale=scale, random_state=seed) for seed in SEEDS[:3]]
            zeros = np.mean([(adata.X == 0).mean() for adata in drawn])
            sparser += [r for s, adata in enumerate(drawn) for r in compare(adata, 2, s, x=zeros)]
        for d in (2, 3, 5, 10, 15, 20):
            wider += [r for s in SEEDS[:3] for r in compare(make(random_state=s), d, s, x=d)]
        for ax, rows, label in zip(
            row, (sparser, wider), ("share of zeros", "dimensions"), strict=True
        ):
            means = pd.DataFrame(rows).pivot_table(measures[name], "x", "method", sort=False)
            means.iloc[:, :5].plot(ax=ax, marker="o", legend=False)
            means.iloc[:, 5:].plot(ax=ax, style=baseline_styles, linewidth=1, legend=False)
            ax.locator_params(axis="x", nbins=5)
            ax.set(xlabel=label, ylabel=measures[name], title=name)
            summary[f"{name} ({measures[name]}), over {label}"] = means.mean()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    common.write_image("paper_sweeps", figure)
    common.write_table("paper_sweeps", pd.DataFrame(summary).map("{:.3f}".format))


def grid() -> None:
    sharpnesses, rates = [0.1, 0.25, 0.5, 1, 2, 4], [5, 20, 80, 200]
    figure, axes = common.panels(2, 2, 3.8)
    for row, (name, make) in zip(axes, SIMULATIONS.items(), strict=True):
        values = np.zeros((2, len(rates), len(sharpnesses)))
        for seed, i, j in np.ndindex(3, len(rates), len(sharpnesses)):
            adata = make(random_state=seed)
            options = {"sharpness": sharpnesses[j], "learning_rate": rates[i], "random_state": seed}
            model = PSNE(flavor="paper", **options).fit(adata.X)
            values[:, i, j] += np.divide(
                [scores(model.embedding_, adata)["kNN"], model.cost_history_[-1]], 3
            )
        for ax, measure, image in zip(row, ("kNN", "Hellinger cost"), values, strict=True):
            ax.imshow(image, cmap="Blues", vmin=0, vmax=1.6, aspect="auto")
            for (i, j), value in np.ndenumerate(image):
                ax.text(j, i, f"{value:.2f}", ha="center", va="center")
            ax.set_xticks(range(len(sharpnesses)), sharpnesses)
            ax.set_yticks(range(len(rates)), rates)
            ax.set(xlabel="w", ylabel="eta", title=f"{name}: {measure}")
    common.write_image("paper_grid", figure)


def group_lasso() -> None:
    table = {}
    for name, make in SIMULATIONS.items():
        for flavor in ("paper", "fitted"):
            for gamma in (1e-4, 3e-4, 1e-3, 3e-3):
                runs = []
                for seed in SEEDS:
                    adata = make(random_state=seed)
                    model = PSNE(
                        flavor=flavor, n_components=10, group_lasso=gamma, random_state=seed
                    )
                    accuracy = scores(model.fit_transform(adata.X), adata)["kNN"]
                    runs.append((len(model.active_dimensions_), accuracy))
                active, accuracy = np.transpose(runs)
                cell = f"{active.min():.0f} to {active.max():.0f} ({accuracy.mean():.2f})"
                table.setdefault(f"{name}, {flavor}", {})[f"{gamma:g}"] = cell
    common.write_table("paper_lasso", pd.DataFrame(table).rename_axis("gamma"))


if __name__ == "__main__":
    main_comparison(common.data_folder(__doc__))
    sweeps()
    grid()
    group_lasso()
