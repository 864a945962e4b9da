"""Data, measures and output that the benchmarks share."""

import argparse
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import anndata as ad
import matplotlib
import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier

DOCS = Path(__file__).parents[1] / "docs"
MOST_CELLS, MOST_JUDGED = 5000, 200_000

matplotlib.use("Agg")
warnings.simplefilter("ignore")


def data_folder(description: str) -> Path:
    """Read the one argument of a benchmark on real counts."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help='.h5ad files of raw counts, with obs["label"]')
    return parser.parse_args().folder


def load(folder: Path, name: str, depth: int = 0, most_cells: int = MOST_CELLS) -> ad.AnnData:
    """One file without its doublets, subsampled, and thinned to a median total of `depth`."""
    rng = np.random.default_rng(0)
    adata = ad.read_h5ad(folder / f"{name}.h5ad")
    rows = np.arange(adata.n_obs)
    if "demuxlet_cls" in adata.obs:
        rows = rows[adata.obs["demuxlet_cls"] == "SNG"]
    if len(rows) > most_cells:
        rows = np.sort(rng.choice(rows, most_cells, replace=False))
    adata = adata[rows].copy()
    counts = sparse.csr_matrix(adata.X, dtype=np.int64)
    if depth:
        counts.data = rng.binomial(counts.data, depth / np.median(counts.sum(axis=1).A1))
        counts.eliminate_zeros()
    adata.X = counts.astype(np.float32)
    return adata[counts.getnnz(axis=1) > 0, counts.getnnz(axis=0) > 0].copy()


def cases(folder: Path) -> Iterator[tuple[str, ad.AnnData]]:
    """The rows of the folder's cases.tsv (name, depth), or else every file at full depth."""
    listed = [(path.stem, 0) for path in sorted(folder.glob("*.h5ad"))]
    if (folder / "cases.tsv").exists():
        listed = pd.read_csv(folder / "cases.tsv", sep="\t").to_numpy().tolist()
    for name, depth in listed:
        yield name + f"@{depth}" * bool(depth), load(folder, name, depth)


def codes(adata: ad.AnnData, column: str = "label") -> np.ndarray:
    return pd.factorize(adata.obs[column])[0]


def map_neighbors(points: np.ndarray, k: int = 15, rows: object = slice(None)) -> np.ndarray:
    return KDTree(points, balanced_tree=False).query(points[rows], k + 1)[1][:, 1:]


def accuracy(points: np.ndarray, labels: np.ndarray) -> float:
    """How often a cell's label is the commonest among its 15 map neighbours."""
    rows = slice(None, None, len(points) // MOST_JUDGED + 1)
    near = labels[map_neighbors(points, rows=rows)]
    votes = np.stack([(near == label).sum(axis=1) for label in range(labels.max() + 1)])
    return float(np.mean(votes.argmax(axis=0) == labels[rows]))


def accuracy_across(points: np.ndarray, labels: np.ndarray, groups: np.ndarray) -> float:
    """As `accuracy`, but with the neighbours taken from other groups alone."""
    folds = LeaveOneGroupOut()
    guesses = cross_val_predict(KNeighborsClassifier(15), points, labels, groups=groups, cv=folds)
    return float(np.mean(guesses == labels))


def ari(points: np.ndarray, labels: np.ndarray) -> float:
    """Agreement of the labels with k-means clusters of the map."""
    clusters = KMeans(labels.max() + 1, n_init=10, random_state=0).fit(points).labels_
    return adjusted_rand_score(labels, clusters)


def silhouette(points: np.ndarray, labels: np.ndarray) -> float:
    """How much nearer cells lie to their own label than to the next, from -1 to 1."""
    return float(silhouette_score(points, labels, sample_size=3000, random_state=0))


def kinship(points: np.ndarray, counts: sparse.csr_matrix, labels: np.ndarray) -> float:
    """Rank correlation of the labels' distances on the map with those of their log pseudobulks."""
    groups = [labels == label for label in np.flatnonzero(np.bincount(labels) >= 15)]
    if len(groups) < 5:
        return np.nan
    bulks = np.array(groups, float) @ counts
    totals = bulks.sum(axis=1, keepdims=True)
    # At a depth that the smallest label can supply, or its noise would count as a difference.
    logs = np.log1p(bulks / totals * min(totals.min() / 4, 10_000))
    centres = [np.median(points[rows], axis=0) for rows in groups]
    return float(spearmanr(pdist(centres), pdist(logs))[0])


def clumping(points: np.ndarray) -> float:
    """Density within 15 neighbours over that within 300. An even map has about 1."""
    near, far = np.median(KDTree(points).query(points, [16, 301])[0] ** 2, axis=0)
    return float((15 / near) / (300 / far))


def memory_gib(field: str) -> float:
    """This process's `VmRSS`, or its peak `VmHWM`. Needs Linux."""
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 2**20


def mean_and_spread(values: pd.Series) -> str:
    return f"{values.mean():.3f} ± {values.std():.3f}"


def write_table(name: str, table: pd.DataFrame, index: bool = True) -> None:
    """Print a table, and write it between its markers in the README or a page of the docs."""
    text = table.to_markdown(index=index, disable_numparse=True)
    print(f"\n{name}\n{text}", flush=True)
    start, end = f"<!-- table: {name} -->", "<!-- end -->"
    # Never across another marker, which would swallow the prose after a forgotten end.
    place = re.compile(
        f"^{re.escape(start)}$(?:(?!<!-- table:).)*?^{end}$", re.DOTALL | re.MULTILINE
    )
    n_written = 0
    for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
        # Without the blank lines, Markdown would take the table for part of the comment.
        content, n = place.subn(lambda _: f"{start}\n\n{text}\n\n{end}", page.read_text("utf-8"))
        if n:
            page.write_text(content, "utf-8")
        n_written += n
    if not n_written:
        print(f"Not written: no page has the lines {start} and {end}", file=sys.stderr)


def panels(n_rows: int, n_columns: int, size: float = 3.0) -> tuple[Figure, np.ndarray]:
    shape = size * n_columns, size * n_rows
    return plt.subplots(n_rows, n_columns, figsize=shape, squeeze=False, layout="constrained")


def draw(ax: Axes, points: np.ndarray, colours: np.ndarray, title: str) -> None:
    """Draw a map. Integers are taken for categories."""
    order = np.random.default_rng(0).permutation(len(points))
    style = {"s": np.clip(12_000 / len(points), 0.6, 16), "linewidths": 0}
    if colours.dtype.kind == "i":
        palette = matplotlib.colormaps["tab10" if colours.max() < 10 else "tab20"]
        colours = palette(colours % 20)
    ax.scatter(*points[order, :2].T, c=colours[order], **style)
    ax.set(xticks=[], yticks=[], aspect="equal", adjustable="datalim")
    ax.set_title(title, fontsize=10)


def write_image(name: str, figure: Figure) -> None:
    figure.savefig(path := DOCS / "images" / f"{name}.png", dpi=80)
    Image.open(path).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(path)
    plt.close(figure)
