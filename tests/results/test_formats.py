"""What a release stored gives the same answers today. The files are never made again."""

from pathlib import Path

import anndata as ad
import mudata
import numpy as np
import pytest
from matplotlib import pyplot as plt

import psne_sc
from psne_sc._core.model import geometry

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(autouse=True)
def _later_defaults(monkeypatch):
    """A stored map has its own numbers, and must not follow these."""
    for name in ("ABUNDANT", "CEILING_FOLD", "CEILING_COUNTS", "TEMPERING"):
        monkeypatch.setattr(geometry, name, 0.1)


@pytest.mark.filterwarnings("ignore:.*look new to the reference")
@pytest.mark.parametrize("key", ["psne", "reads", "smoothed"])
def test_the_last_release_of_format_2_keeps_its_geometry(key):
    """A simulation with rare types, batches, labels, amplified counts and smoothing."""
    reference = ad.read_h5ad(DATA / "format2_all_fields.h5ad")
    assert reference.uns[key]["format_version"] == 2
    then = reference.uns["every_second_cell_ingested"][key]
    counts = reference.layers["reads"] if key == "reads" else reference.X
    new = ad.AnnData(counts[::2], reference.obs[["batch", "time"]][::2], reference.var)
    psne_sc.tl.ingest(new, reference, key=key, obs="label")
    assert_as_then(new, reference, key, then)


@pytest.mark.filterwarnings("ignore:.*look new to the reference")
@pytest.mark.parametrize("key", ["psne", "smoothed"])
def test_format_3_of_one_matrix_with_modalities(key):
    reference = ad.read_h5ad(DATA / "format3.h5ad")
    assert reference.uns[key]["format_version"] == 3
    new = ad.AnnData(reference.X[::2], reference.obs[["time"]][::2], reference.var)
    psne_sc.tl.ingest(new, reference, key=key, obs="label")
    assert_as_then(new, reference, key, reference.uns["every_second_cell_ingested"][key])


@pytest.mark.parametrize("case", ["both", "rna", "alone"])
def test_format_3_of_a_mudata(case):
    """With rare types, batches, covariates and labels. The RNA has a map of its own too."""
    mdata = mudata.read_h5mu(DATA / "format3.h5mu")
    reference = mdata["rna"] if case == "alone" else mdata
    assert reference.uns["psne"]["format_version"] == 3
    new = (mdata if case == "both" else mdata["rna"])[::2].copy()
    del new.obs["label"], new.obs["psne_score"], new.obsm["X_psne"]
    psne_sc.tl.ingest(new, reference, obs="label", layer="counts" if case == "both" else None)
    assert_as_then(new, reference, "psne", mdata.uns["every_second_cell_ingested"][case])


@pytest.mark.parametrize("case", ["psne", "aligned", "counts"])
def test_the_last_release_of_format_3_with_batches_covariates_and_a_graph(case):
    reference = ad.read_h5ad(DATA / "format3_graph.h5ad")
    key = "counts" if case == "counts" else "psne"
    new = ad.AnnData(reference.X[::2], reference.obs[["batch", "level"]][::2], reference.var)
    options = {"align": True, "batch_key": "batch"} if case == "aligned" else {}
    psne_sc.tl.ingest(new, reference, key=key, obs="label", **options)
    assert_placed_as_then(new, reference, key, reference.uns["every_second_cell_ingested"][case])
    assert_scored_as_then(reference, "psne")


def test_format_4_with_batches_covariates_a_graph_and_verdicts():
    reference = ad.read_h5ad(DATA / "format4.h5ad")
    assert reference.uns["psne"]["format_version"] == 4
    new = ad.AnnData(reference.X[::2], reference.obs[["batch", "level"]][::2], reference.var)
    psne_sc.tl.ingest(new, reference, obs="label")
    assert_as_then(new, reference, "psne", reference.uns["every_second_cell_ingested"])
    assert psne_sc.pl.check_clusters(reference, "label", show=False).collections
    plt.close()


@pytest.mark.parametrize("file", ["format3_graph.h5mu", "format4.h5mu"])
def test_a_joint_map_with_cells_that_lack_a_modality(file):
    """The older file also has markers and a map of the genes alone, and its RNA was ingested."""
    mdata = mudata.read_h5mu(DATA / file)
    parts = {name: mdata[name] for name in ("rna", "protein")}
    new = mudata.MuData(
        {n: p[p.obs_names.isin(mdata.obs_names[::2])].copy() for n, p in parts.items()}
    )
    psne_sc.tl.ingest(new, mdata, obs="label")
    assert_as_then(new, mdata, "psne", mdata.uns["every_second_cell_ingested"])


@pytest.mark.parametrize("file", ["format3_graph.h5ad", "format3_graph.h5mu", "format4.h5ad"])
def test_a_stored_graph_keeps_its_fit(file):
    data = (ad.read_h5ad if file.endswith("ad") else mudata.read_h5mu)(DATA / file)
    del data.uns["psne"]
    then = data.obs["psne_score"].copy()
    psne_sc.tl.score(data)
    assert data.uns["psne_score"]["params"]["rates_from"] == "neighbors"
    assert np.abs(data.obs["psne_score"] - then).mean() < 0.002


def assert_as_then(new, reference, key, then):
    assert_placed_as_then(new, reference, key, then)
    assert_scored_as_then(reference, key)


def assert_placed_as_then(new, reference, key, then):
    basis = reference.uns[key]["basis"]
    assert np.mean(new.obs["label"].cat.codes == then["label"]) > 0.99
    # Known cells' misfits are nearly equal, so their ranks move within the solver's tolerance.
    assert np.abs(new.obs[f"{key}_novelty"] - then["novelty"]).mean() < 0.08
    moved = np.linalg.norm(new.obsm[basis] - then["places"], axis=1)
    assert np.quantile(moved, 0.95) < 0.1 * reference.obsm[basis].std()


def assert_scored_as_then(reference, key):
    scored = psne_sc.tl.score(reference, basis=reference.uns[key]["basis"], copy=True)
    assert scored.uns[f"{key}_score"]["params"]["rates_from"] == key
    assert np.abs(scored.obs[f"{key}_score"] - reference.obs[f"{key}_score"]).mean() < 0.002
