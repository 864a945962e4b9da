"""Sections and trials with their own origins are named, and intermingled types are not."""

import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import recording

import psne_sc
from psne_sc._input.read.dataset import read
from psne_sc._input.read.select import select

pytestmark = pytest.mark.filterwarnings("ignore:.*have no counts")
XY = ["x", "y"]


def named(obs, over, **options):
    """What the warning would have as `smooth_within`."""
    adata = ad.AnnData(np.ones((len(obs), 1)), obs.set_axis(np.arange(len(obs)).astype(str)))
    warnings = select(read(adata), {"smooth_over": over} | options).warnings
    return eval(re.search("`smooth_within=(.*)`", *warnings)[1]) if warnings else None


def section(kind, rng, side=24):
    """Cells that keep clear of each other, spots on a grid, or points at random."""
    rows = np.indices((side, side)).reshape(2, -1).T
    noise = {"cells": 0.6, "spots": 0, "random": side}[kind] * rng.random(rows.shape)
    obs = pd.DataFrame((rows + noise) % side + rng.random(2) / 3, columns=XY)
    obs["array_row"], obs["a"] = rows[:, 0] * (kind != "random"), rng.integers(6, size=len(obs))
    return obs.assign(b=obs["x"] // 8, c=rng.random(len(obs)) < 0.5, z=0)


def trials(gap, n_trials=12, n_bins=20, offset=0.0):
    trial, bins = np.divmod(np.arange(n_trials * n_bins), n_bins)
    time = offset + 0.1 * bins + gap * trial
    return pd.DataFrame({"trial": trial, "bin": bins, "time": time, "target": trial % 3})


@pytest.mark.parametrize("kind", ["cells", "spots", "random"])
def test_sections_are_told_from_types(kind, seed=0):
    rng = np.random.default_rng(seed)
    parts = [section(kind, rng).assign(d=number) for number in range(4)]
    joined = pd.concat(parts)
    shuffled = joined.sample(frac=1, random_state=rng)
    assert named(joined, XY) == "d"
    assert named(joined, XY, smooth_within="d") is named(joined, XY, batch_key="d") is None
    assert named(joined, XY, smooth_width=0) is None
    assert named(shuffled.rename(columns={"d": "fov"}), XY) == "fov"
    assert named(joined.assign(z=joined["d"]), XY) is None  # The planes of one stack.
    tiled = joined.assign(x=joined["x"] + 24 * joined["d"]).rename(columns={"d": "fov"})
    assert named(tiled, XY) is named(parts[0], XY) is None
    assert named(parts[0].sort_values("a").rename(columns={"a": "cell_type"}), XY) is None
    if kind != "random":  # The spacing tells, whatever the column's name and order.
        assert named(shuffled, XY) == "d"
        assert named(parts[0].sort_values("c").rename(columns={"a": "sample"}), XY) is None


def test_many_fields_that_are_numbered_throughout(seed=0):
    rng = np.random.default_rng(seed)
    fields = pd.concat(section("cells", rng, 12).assign(fov=i, slide=i // 30) for i in range(60))
    assert named(fields, XY) == "fov"
    assert set(named(fields.assign(fov=fields["fov"] % 30), XY)) == {"slide", "fov"}


@pytest.mark.parametrize("offset", [0, 0.03, 0.05])
def test_trials_that_are_numbered_anew(offset):
    both = pd.concat([trials(3).assign(session=0), trials(3, offset=offset).assign(session=1)])
    assert named(trials(3), "time") is named(trials(0.4, 100, 4), "time") is None
    assert named(trials(0), "time") == "trial"
    assert named(both, "time") == "session"
    assert named(both, "time", smooth_within="trial") == ["session", "trial"]
    assert set(named(both, "bin")) == {"session", "trial"}
    assert named(both, "bin", smooth_within=["session", "trial"]) is None


def test_lists_of_columns_give_what_one_column_does(tmp_path):
    adata, options = recording(600), {"smooth_width": 0.3, "max_iter": 2}
    obs = adata.obs
    obs["session"], obs["trial"] = np.arange(600) // 300, np.arange(600) // 100 % 3
    obs["both"], obs["y"] = np.arange(600) // 100, np.arange(600) % 2 / 50
    adata.obsm["spatial"] = obs[["time", "y"]].to_numpy()
    psne_sc.tl.psne(adata, smooth_over="spatial", smooth_within="both", key_added="one", **options)
    psne_sc.tl.psne(adata, smooth_over=["time", "y"], smooth_within=("session", "trial"), **options)
    assert adata.uns["psne"]["params"]["smoothed"]
    np.testing.assert_array_equal(adata.obsm["X_psne"], adata.obsm["one"])
    columns = {"smooth_over": [obs["time"][::-1], obs["y"]]}
    columns["smooth_within"] = obs[["session", "trial"]]
    model = psne_sc.PSNE(**options).fit(adata.to_df(), **columns)
    np.testing.assert_array_equal(model.embedding_, adata.obsm["one"])
    adata.write_h5ad(tmp_path / "bins.h5ad")
    saved = ad.read_h5ad(tmp_path / "bins.h5ad")
    placed = psne_sc.tl.ingest(adata, saved, copy=True)
    np.testing.assert_array_equal(placed.obsm["X_psne"], model.transform(adata.to_df(), **columns))

    stored = {name: saved.uns["psne"]["params"][name] for name in (*columns, "smooth_width")}
    graph = psne_sc.pp.neighbors(adata[:, ::-1], copy=True, **stored)
    assert graph.uns["neighbors"]["params"]["smooth_within"] == ["session", "trial"]
    psne_sc.tl.score(adata, basis="one")
    del saved.obsm["psne_factors"]  # So the rates are fitted anew, with the stored columns.
    for options in ({}, stored):
        scored = psne_sc.tl.score(saved, copy=True, **options)
        assert scored.uns["psne_score"]["params"]["smooth_over"] == ["time", "y"]
        np.testing.assert_array_equal(scored.obs["psne_score"], adata.obs["one_score"])
