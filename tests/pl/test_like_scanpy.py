"""`pl.psne` against `sc.pl.umap` on the same coordinates, however the object is held."""

import warnings

import anndata as ad
import dask.array as da
import numpy as np
import pytest
import scanpy as sc
from helpers import clustered
from matplotlib import pyplot as plt

import psne_sc

HOLDERS = ["memory", "dask", "backed", "lazy.h5ad", "lazy.zarr"]
# Between them, every argument that makes scanpy read from the object.
OPTIONS = {
    "annotations": {"color": ["label", "text", "flag", "depth"], "groups": ["t1", "b"]},
    "raw": {"color": ["g3", "g29"], "mask_obs": "flag", "vmax": "p90"},
    "X": {"color": "g3", "use_raw": False, "size": np.arange(60), "add_outline": True},
    "layer": {"color": "G4", "layer": "doubled", "gene_symbols": "symbol"},
    "symbols in raw": {"color": ["G4", "g5"], "gene_symbols": "symbol"},
    "edges and arrows": {"color": "label", "edges": True, "arrows": True, "components": "2,1"},
    "named graph": {"edges": True, "neighbors_key": "wide", "dimensions": (1, 0)},
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    adata = clustered(60, 30)
    psne_sc.tl.psne(adata, max_iter=20)
    psne_sc.pp.neighbors(adata, n_neighbors=3)
    psne_sc.pp.neighbors(adata, n_neighbors=5, key_added="wide")
    adata.obs["text"] = np.array(["b", "a"] * 30, object)
    adata.obs["flag"], adata.obs["depth"] = np.arange(60) % 4 > 0, np.arange(60.0)
    adata.var["symbol"] = adata.var_names.str.upper()
    adata.raw = adata.copy()
    adata = adata[:, :20].copy()
    adata.layers["doubled"], adata.X = 2 * adata.X, adata.X.sqrt()
    adata.uns["label_colors"] = ["#ff0000", "#00ff00", "#0000ff"]
    adata.obsm["X_umap"] = adata.obsm["X_psne"]
    adata.obsm["velocity_umap"] = adata.obsm["velocity_psne"] = adata.obsm["X_psne"][::-1] / 9
    folder = tmp_path_factory.mktemp("saved")
    adata.write_h5ad(folder / "lazy.h5ad")
    with warnings.catch_warnings(action="ignore"):  # Of zarr formats to come.
        adata.write_zarr(folder / "lazy.zarr")
    return folder


@pytest.fixture
def settings():
    names = "autosave", "figdir", "file_format_figs", "plot_suffix"
    before = {name: getattr(sc.settings, name) for name in names}
    yield sc.settings
    for name, value in before.items():
        setattr(sc.settings, name, value)


def opened(folder, holder):
    if holder.startswith("lazy"):
        return ad.experimental.read_lazy(folder / holder)
    adata = ad.read_h5ad(folder / "lazy.h5ad", backed="r" if holder == "backed" else None)
    if holder == "dask":
        adata.X = da.from_array(adata.X.toarray(), chunks=25)
    return adata


def contents(drawn):
    """What each panel shows. The figure is closed."""
    panels = []
    for ax in np.ravel(drawn):
        legend = ax.get_legend()
        panel = {"title": ax.get_title(), "legend": legend and [t.get_text() for t in legend.texts]}
        for place, part in enumerate(ax.collections):
            values = part.get_array()
            panel[place] = {
                "offsets": np.asarray(part.get_offsets()),
                "colours": part.get_facecolor() if values is None else values.filled(np.nan),
                "limits": part.get_clim(),
                "edges": getattr(part, "get_segments", list)(),
                "arrows": getattr(part, "U", None),
            }
        panels.append(panel)
    plt.close(ax.figure)
    return panels


@pytest.mark.parametrize("case", OPTIONS)
def test_every_holder_is_drawn_as_scanpy_draws_from_memory(saved, case):
    options = OPTIONS[case]
    expected = contents(sc.pl.umap(opened(saved, "memory"), show=False, **options))
    for holder in {"raw": HOLDERS, "edges and arrows": ["backed", "lazy.zarr"]}.get(
        case, ["lazy.h5ad"]
    ):
        drawn = psne_sc.pl.psne(opened(saved, holder), show=False, **options)
        np.testing.assert_equal(contents(drawn), expected, err_msg=holder)


@pytest.mark.parametrize("holder", ["backed", "lazy.zarr"])
def test_a_subset_keeps_its_colours(saved, holder):
    rows, options = np.arange(60) % 3 > 0, {"color": ["label", "g3"], "show": False}
    expected = contents(sc.pl.umap(opened(saved, "memory")[rows].copy(), **options))
    drawn = psne_sc.pl.psne(opened(saved, holder)[rows], **options)
    np.testing.assert_equal(contents(drawn), expected)


@pytest.mark.parametrize("holder", ["memory", "backed", "lazy.h5ad"])
def test_colours_are_kept_for_later_plots(saved, holder):
    adata = opened(saved, holder)
    psne_sc.pl.psne(adata, color="text", palette=["black", "white"], show=False)
    assert [colour[:7] for colour in adata.uns["text_colors"]] == ["#000000", "#ffffff"]
    dots = psne_sc.pl.psne(adata, color="text", show=False).collections[0]
    np.testing.assert_array_equal(dots.get_facecolor()[:2, 0], [1, 0])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"color": "absent"}, KeyError, "absent"),
        ({"color": "g3", "layer": "absent"}, KeyError, "absent"),
        ({"color": "g29", "use_raw": False}, KeyError, "g29"),
        ({"color": "g3", "layer": "doubled", "use_raw": True}, ValueError, "both a layer"),
        ({"edges": True, "neighbors_key": "absent"}, ValueError, "pp.neighbors"),
    ],
)
def test_mistakes_on_a_lazy_object_are_named(saved, options, error, message):
    with pytest.raises(error, match=message):
        psne_sc.pl.psne(opened(saved, "lazy.h5ad"), show=False, **options)


@pytest.mark.parametrize("holder", ["memory", "lazy.zarr"])
def test_cost_of_a_saved_map(saved, holder):
    line = psne_sc.pl.cost(opened(saved, holder), show=False).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), opened(saved, "memory").uns["psne"]["cost"])


def test_arrows_under_the_full_key_and_a_map_under_the_short_one(saved):
    adata = opened(saved, "memory")
    adata.obsm["velocity_X_psne"] = vectors = adata.obsm.pop("velocity_psne")
    arrows = psne_sc.pl.psne(adata, arrows=True, show=False).collections[-1]
    np.testing.assert_array_equal(arrows.U, vectors[:, 0])
    del adata.obsm["velocity_X_psne"]
    with pytest.raises(ValueError, match="'velocity_psne'"):
        psne_sc.pl.psne(adata, arrows=True, show=False)
    adata.obsm["psne"] = vectors
    dots = psne_sc.pl.psne(adata, show=False).collections[0]
    np.testing.assert_array_equal(dots.get_offsets(), adata.obsm["X_psne"])


@pytest.mark.parametrize(("plot", "stem"), [("psne", "psne"), ("cost", "psne_cost")])
def test_autosave_saves_then_shows_then_closes(saved, settings, tmp_path, monkeypatch, plot, stem):
    adata, draw, shown = opened(saved, "memory"), getattr(psne_sc.pl, plot), []
    folder = tmp_path / "new"
    settings.autosave, settings.figdir = True, folder
    settings.file_format_figs, settings.plot_suffix = "svg", "_a"
    monkeypatch.setattr(plt, "show", lambda: shown.append(len(plt.get_fignums())))
    assert draw(adata) is None
    assert (shown, plt.get_fignums()) == ([1], [])
    assert ("p-SNE1" if plot == "psne" else "Iteration") in (folder / f"{stem}_a.svg").read_text(
        "utf-8"
    )
    draw(adata, save="_b.png", show=False)
    assert {path.name for path in folder.iterdir()} == {f"{stem}_a.svg", f"{stem}_b_a.png"}
    assert plt.fignum_exists(draw(adata, save=False, show=False).figure.number)
