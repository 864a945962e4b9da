"""Show, save or return a figure, as scanpy's plots do."""

from pathlib import Path

import scanpy as sc
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

_FORMATS = (".pdf", ".png", ".svg")


def save_and_show(ax: Axes, name: str, save: bool | str | None, show: bool | None) -> bool:
    """Return whether the figure of `ax` was shown."""
    figure = ax.get_figure(root=True)
    assert figure is not None
    if save:
        file = name + (save if isinstance(save, str) else "")
        if not file.endswith(_FORMATS):
            file += f"{sc.settings.plot_suffix}.{sc.settings.file_format_figs}"
        path = Path(sc.settings.figdir) / file
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, bbox_inches="tight")
    show = sc.settings.autoshow if show is None else show
    if show:
        plt.show()
    if save:
        plt.close(figure)
    return bool(show)
