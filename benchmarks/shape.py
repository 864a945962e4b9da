"""Can the picture be read? Branches, families and gaps, on simulations whose truth is known."""

import anndata as ad
import common
import methods
import numpy as np
import pandas as pd
import simulations
from scipy.ndimage import median_filter
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr

METHODS = {
    "p-SNE": methods.psne(),
    "scanpy UMAP": methods.scanpy_umap,
    "PaCMAP": methods.log_pacmap,
    "PHATE": methods.log_phate,
}
TREE, SIBLINGS, PATH = [-1, 0, 0, 1, 1, 2, 2], [(3, 4), (5, 6)], [-1, 0, 1]


def _midpoints(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(0)
    return (rng.choice(first, 2000) + rng.choice(second, 2000)) / 2


def open_forks(points: np.ndarray, progress: np.ndarray) -> float:
    """The share of the ground between the tips of two sibling branches that is empty."""
    tree, is_tip = KDTree(points), progress > 2 / 3
    between = np.vstack([_midpoints(*(points[is_tip[:, b]] for b in pair)) for pair in SIBLINGS])
    return float(np.mean(tree.query(between, [5])[0] > 2 * np.median(tree.query(points, [6])[0])))


def torn_off(points: np.ndarray) -> float:
    """The share of the points outside the largest piece, at twice an even map's spacing."""
    tree, radius = KDTree(points), 2 * np.sqrt(2 * np.pi * points.var(axis=0).sum() / len(points))
    pieces = connected_components(
        tree.sparse_distance_matrix(tree, radius, output_type="coo_matrix")
    )
    return float(1 - np.bincount(pieces[1]).max() / len(points))


def widest_gap(points: np.ndarray, is_closed: bool) -> float:
    """The widest empty stretch along cells that are in order, in radii of the map."""
    course = median_filter(points, (9, 1), mode="wrap" if is_closed else "nearest")
    midway = (course + np.roll(course, -1, axis=0))[: None if is_closed else -1] / 2
    return float(2 * KDTree(points).query(midway)[0].max() / np.sqrt(points.var(axis=0).sum()))


def slenderness(points: np.ndarray, time: np.ndarray) -> float:
    """A path's length, over four standard deviations across it."""
    pieces = [points[rows] for rows in np.array_split(np.argsort(time), 8)]
    centres = np.array([piece.mean(axis=0) for piece in pieces])
    tangents = np.gradient(centres, axis=0)
    normals = tangents @ [[0, 1], [-1, 0]] / np.hypot(*tangents.T)[:, None]
    across = [(p - c) @ n for p, c, n in zip(pieces, centres, normals, strict=True)]
    return float(
        np.hypot(*np.diff(centres, axis=0).T).sum() * 8 / 7 / (4 * np.hstack(across).std())
    )


def holes(points: np.ndarray, places: np.ndarray) -> float:
    """The widest empty spots between cells that are truly near, over the usual ones."""
    pairs = KDTree(places).query_pairs(0.25, output_type="ndarray")[::10]
    gaps = KDTree(points).query(points[pairs].mean(axis=1))[0]
    return float(np.quantile(gaps, 0.99) / np.median(gaps))


def measure(method: methods.Method, seed: int) -> tuple[dict[str, float], dict[str, tuple]]:
    """Return the scores, and each map with its colours."""
    adata, progress = simulations.lineage(TREE, 4000, seed)
    tree = method(adata, seed)
    scores = {
        "tree: open forks": open_forks(tree, progress),
        "tree: share torn off": torn_off(tree),
        "tree: distance order": spearmanr(pdist(tree[:800]), pdist(progress[:800], "cityblock"))[0],
    }
    maps = {"a tree with three forks": (tree, 6 - (progress[:, ::-1] > 0).argmax(axis=1))}

    adata, progress = simulations.lineage(PATH, 2500, seed)
    maps["one path"] = method(adata, seed), progress.sum(axis=1)
    scores["path: slenderness"] = slenderness(*maps["one path"])

    for name, is_closed in (("uneven path", False), ("uneven cycle", True)):
        adata, stages = simulations.course(4000, is_closed, seed)
        points = method(adata, seed)
        scores[f"{name}: widest gap"] = widest_gap(points, is_closed)
        maps[f"an {name}"] = points, stages

    adata, labels = simulations.families(4000, seed)
    points = method(adata.copy(), seed)
    scores["families: silhouette"] = common.silhouette(points, labels // 6)
    scores["subtypes: kinship"] = common.kinship(points, adata.X, labels)
    scores["subtypes: accuracy"] = common.accuracy(points, labels)
    maps["24 subtypes, by family"] = points, labels // 6

    sheet, places = simulations.sheet(3000, seed)
    types = simulations.families(3000, seed, sheet.n_vars)[0]
    points = method(ad.concat([sheet, types], index_unique="-"), seed)
    scores["sheet beside types: holes"] = holes(points[:3000], places)
    maps["a sheet beside types"] = points, np.append(places[:, 0], np.full(3000, -0.3))
    return scores, maps


def main() -> None:
    figure, axes = common.panels(len(METHODS), 6, 2.4)
    table = {}
    for row, (name, method) in zip(axes, METHODS.items(), strict=True):
        scores, maps = zip(*(measure(method, seed) for seed in range(3)), strict=True)
        table[name] = pd.DataFrame(scores).apply(common.mean_and_spread)
        row[0].set_ylabel(name)
        for ax, (title, (points, colours)) in zip(row, maps[0].items(), strict=True):
            common.draw(ax, points, colours, title)
    common.write_table("shape", pd.DataFrame(table))
    common.write_image("shape", figure)


if __name__ == "__main__":
    main()
