"""The README's picture: a real trajectory and real types, by scanpy's UMAP and by p-SNE."""

import anndata as ad
import common
import matplotlib
import methods
import numpy as np
from matplotlib.axes import Axes

METHODS = {"scanpy's UMAP": methods.scanpy_umap, "p-SNE": methods.psne()}
GAMETOCYTES = {"F": "female gametocytes", "M": "male gametocytes"}


def cycle_colours(adata: ad.AnnData) -> dict[str, tuple]:
    """Number the authors' clusters round the cycle, and give them hues that close in a circle."""
    labels = adata.obs["label"]
    phases = np.exp(1j * adata.obs["angle"]).dropna().groupby(labels, observed=True).sum()
    in_turn = phases.index[np.argsort(np.angle(phases))]
    names = {label: f"stage {number}" for number, label in enumerate(in_turn, 1)} | GAMETOCYTES
    adata.obs["label"] = labels.map(names)
    hues = matplotlib.colormaps["hsv"](np.arange(8) / 8) * [0.85, 0.85, 0.85, 1]
    return dict(zip(names.values(), [*hues, (0, 0, 0, 1), (0.6, 0.6, 0.6, 1)], strict=True))


def type_colours(adata: ad.AnnData) -> dict[str, tuple]:
    names = adata.obs["label"].cat.categories
    return dict(zip(names, matplotlib.colormaps["tab10"](range(len(names))), strict=True))


def legend(ax: Axes, colours: dict[str, tuple], title: str) -> None:
    for name, colour in colours.items():
        ax.scatter([], [], color=colour, label=name)
    ax.legend(title=title, loc="center left", frameon=False, alignment="left")
    ax.axis("off")


def main() -> None:
    folder = common.data_folder(__doc__)
    cases = [
        ("malaria_berghei", cycle_colours, "A malaria parasite's cycle"),
        ("pbmc_facs", type_colours, "Sorted blood cells"),
    ]
    figure, axes = common.panels(2, 3, 4.2)
    for row, (name, colours_of, title) in zip(axes, cases, strict=True):
        adata = common.load(folder, name)
        colours = colours_of(adata)
        each = np.array([colours[label] for label in adata.obs["label"]])
        for ax, (method_name, method) in zip(row, METHODS.items(), strict=False):
            points = method(adata.copy(), 0)
            accuracy = common.accuracy(points, common.codes(adata))
            common.draw(ax, points, each, f"{method_name}: label accuracy {accuracy:.2f}")
        legend(row[-1], colours, title)
    common.write_image("side_by_side", figure)


if __name__ == "__main__":
    main()
