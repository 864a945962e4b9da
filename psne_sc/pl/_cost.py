import numpy as np
from anndata import AnnData
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from .._results import entries
from ._finish import save_and_show


def cost(
    adata: AnnData,
    *,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: bool | str | None = None,
) -> Axes | None:
    """Draw the Hellinger cost at each iteration.

    The early phases are shaded. They arrange the map under stronger attraction, so the cost need
    not fall in them.

    Parameters
    ----------
    adata
        An object on which :func:`psne_sc.tl.psne` was run.
    key
        The map's ``key_added``. It can be left out for the default map, or if there is only one.
    ax
        The axes to draw in.
    show
        Whether to show the figure. Default: ``scanpy.settings.autoshow``.
    save
        True, or a suffix such as ``".png"``, to save the figure in ``scanpy.settings.figdir``.
        Default: ``scanpy.settings.autosave``.

    Returns
    -------
    The axes, if the figure was not shown.
    """
    key = entries.find_map(adata, key)
    entry = entries.read_entry(adata, key)
    if "cost" not in entry:
        raise ValueError("These cells were placed by `ingest`. Pass the reference to see its cost.")
    if ax is None:
        _, ax = plt.subplots()
    costs = np.asarray(entry["cost"])
    ax.plot(np.arange(1, len(costs) + 1), costs)
    if entry["final_phase_start"]:
        ax.axvspan(0, entry["final_phase_start"], color="0.92", label="early phases")
        ax.legend(frameon=False, loc="lower left")
    ax.set(xlabel="Iteration", ylabel="Hellinger cost")
    return None if save_and_show(ax, f"{key}_cost", save, show) else ax
