import inspect

import numpy as np
import pytest
import scanpy as sc
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

import psne_sc


def test_panels_are_drawn_and_labelled(mapped):
    panels = psne_sc.pl.psne(mapped, color=["label", "g3"], groups=["t0"], show=False)
    assert [(p.get_title(), p.get_xlabel(), p.get_ylabel()) for p in panels] == [
        ("label", "p-SNE1", "p-SNE2"),
        ("g3", "p-SNE1", "p-SNE2"),
    ]
    drawn = np.asarray(panels[0].collections[0].get_offsets())
    np.testing.assert_allclose(np.sort(drawn, axis=0), np.sort(mapped.obsm["X_psne"], axis=0))
    assert sc.pl.embedding(mapped, basis="psne", show=False).get_xlabel() == "psne1"


def test_returns_what_scanpy_does(mapped, monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gca().get_xlabel()))
    _, ax = plt.subplots()
    assert psne_sc.pl.psne(mapped, ax=ax, show=False) is ax
    assert isinstance(psne_sc.pl.psne(mapped, return_fig=True), Figure)
    assert psne_sc.pl.psne(mapped) is None
    assert shown == ["p-SNE1"]


def test_three_dimensions_and_key_added(adata):
    psne_sc.tl.psne(adata, n_components=3, key_added="cube", max_iter=20)
    assert psne_sc.pl.psne(adata, projection="3d", show=False).get_zlabel() == "p-SNE3"
    psne_sc.tl.psne(adata, key_added="flat", max_iter=20)
    assert psne_sc.pl.psne(adata, key="cube", components="2,3", show=False).get_ylabel() == "p-SNE3"
    with pytest.raises(KeyError, match=r"\['cube', 'flat'\]"):
        psne_sc.pl.psne(adata)


def test_help_shows_scanpys_parameters():
    ours, theirs = (inspect.signature(f).parameters for f in (psne_sc.pl.psne, sc.pl.umap))
    assert set(theirs) <= set(ours)


@pytest.mark.parametrize("plot", ["psne", "cost"])
def test_without_a_map_the_call_is_named(adata, plot):
    with pytest.raises(KeyError, match=r"psne_sc\.tl\.psne\(adata\)"):
        getattr(psne_sc.pl, plot)(adata)
