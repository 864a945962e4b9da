"""Show, save or return a figure, as scanpy's plots do."""

from pathlib import Path

import scanpy as sc
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from .._report import WARNING, say

_FORMATS = (".pdf", ".png", ".svg")


def save_and_show(ax: Axes, name: str, save: bool | str | None, show: bool | None) -> bool:
    """Return whether the figure of `ax` was shown. None stands for scanpy's setting."""
    figure = ax.get_figure(root=True)
    assert figure is not None
    save = sc.settings.autosave if save is None else save
    show = sc.settings.autoshow if show is None else show
    saves = isinstance(save, str) or bool(save)
    if saves:
        path = _path(name + (save if isinstance(save, str) else ""))
        path.parent.mkdir(parents=True, exist_ok=True)
        say(f"saving figure to file {path}", WARNING)
        figure.savefig(path, bbox_inches="tight")
    if show:
        plt.show()
    if saves:
        plt.close(figure)
    return bool(show)


def _path(name: str) -> Path:
    extension = Path(name).suffix if name.endswith(_FORMATS) else f".{sc.settings.file_format_figs}"
    stem = name.removesuffix(extension)
    return Path(sc.settings.figdir) / f"{stem}{sc.settings.plot_suffix}{extension}"
