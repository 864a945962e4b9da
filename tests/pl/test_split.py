import anndata as ad
import numpy as np
import pytest
from helpers import clustered, snapshot
from matplotlib import pyplot as plt

import psne_sc

IS_TREATED = np.arange(90) >= 50


@pytest.fixture(scope="module")
def fitted():
    adata = clustered(90, 30)
    psne_sc.tl.psne(adata, n_components=3, max_iter=20)
    adata.obs["condition"] = np.where(IS_TREATED, "drug", "control")
    adata.obs["treated"], adata.obs["order"] = IS_TREATED, np.arange(90.0)
    return adata


@pytest.fixture
def cells(fitted):
    return fitted.copy()


def split(adata, **options):
    options = {"split_by": "condition", "sort_order": False, "show": False} | options
    return psne_sc.pl.psne(adata, **options)


def test_panels_show_their_own_cells_on_shared_axes_and_scales(cells):
    cells = cells[~(IS_TREATED & (cells.obs["label"] == "t0"))].copy()  # A type is lost.
    whole = psne_sc.pl.psne(cells, color=["label", "order", "g3"], sort_order=False, show=False)
    before = snapshot(cells)
    panels = split(cells, color=["label", "order", "g3"])
    assert snapshot(cells) == before
    assert panels[1].get_title() == "label: drug (n = 27)"
    assert [ax.get_legend() is not None for ax in panels[:2]] == [False, True]
    assert len(panels[1].get_legend().texts) == 3
    for number, ax in enumerate(panels):
        is_own, like = cells.obs["treated"].to_numpy() == number % 2, whole[number // 2]
        dots, expected = ax.collections[-1], like.collections[0]
        np.testing.assert_array_equal(dots.get_offsets(), expected.get_offsets()[is_own])
        ax.figure.canvas.draw(), like.figure.canvas.draw()
        np.testing.assert_array_equal(dots.get_facecolor(), expected.get_facecolor()[is_own])
        assert len(np.unique(ax.collections[0].get_facecolor(), axis=0)) == 1
        assert (ax.get_xlim(), ax.get_ylim()) == (like.get_xlim(), like.get_ylim())
        assert (ax.get_xlabel(), dots.get_sizes()) == ("p-SNE1", expected.get_sizes())


def test_options_by_colour_follow_their_colour(cells):
    panels = split(cells, color=["order", "g3"], vmax=["p50", 99], title=["A", "B"])
    assert [ax.collections[-1].get_clim()[1] for ax in panels] == [44.5, 44.5, 99, 99]
    assert [ax.get_title()[:4] for ax in panels] == ["A: c", "A: d", "B: c", "B: d"]
    control, drug = (ax.collections[-1].get_facecolor() for ax in split(cells, color="treated"))
    assert not np.array_equal(control[0], drug[0])


@pytest.mark.parametrize(
    ("options", "n_panels"),
    [
        ({}, 2),
        ({"color": "label", "groups": ["t1"], "legend_loc": "on data", "palette": "Set1"}, 2),
        ({"color": "g3", "mask_obs": np.arange(90) % 2 == 0, "size": np.arange(90)}, 2),
        ({"color": "g3", "rates": True, "add_outline": True, "frameon": False}, 2),
        ({"color": "label", "projection": "3d"}, 2),
        ({"color": "label", "components": ["1,2", "2,3"]}, 4),
        ({"color": "label", "dimensions": [(0, 1), (1, 2)]}, 4),
        ({"split_by": ["condition", "label"]}, 6),
    ],
)
def test_scanpys_options_go_with_it(cells, options, n_panels):
    panels = split(cells, **options)
    assert len(panels) == n_panels
    n_drawn = sum(len(ax.collections[-1].get_offsets()) for ax in panels)
    assert n_drawn == 90 * (2 if n_panels == 4 else 1)


def test_paths_stay_in_their_panel(cells):
    panels = split(cells, paths=True, time_key="order")
    assert [len(ax.collections[-1].get_segments()[0]) for ax in panels] == [50, 40]


def test_a_backed_file_with_cells_in_no_group(cells, tmp_path):
    cells.obs["dose"] = np.r_[[np.nan] * 10, [10] * 30, [2] * 50]
    cells.write_h5ad(tmp_path / "a.h5ad")
    panels = split(ad.read_h5ad(tmp_path / "a.h5ad", backed="r"), color="g3", split_by="dose")
    assert [ax.get_title() for ax in panels] == ["g3: 2.0 (n = 50)", "g3: 10.0 (n = 30)"]


def test_mistakes_are_named(cells):
    with pytest.raises(KeyError, match="split_by"):
        split(cells, split_by="absent")
    with pytest.raises(ValueError, match="90 panels"):
        split(cells, split_by="order")
    with pytest.raises(ValueError, match="no `ax`"):
        split(cells, ax=plt.subplots()[1])
