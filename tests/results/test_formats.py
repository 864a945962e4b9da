"""What a release stored gives the same answers today. The files are never made again."""

from pathlib import Path

import anndata as ad
import mudata
import numpy as np
import pytest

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


def assert_as_then(new, reference, key, then):
    basis = reference.uns[key]["basis"]
    assert np.mean(new.obs["label"].cat.codes == then["label"]) > 0.99
    # Known cells' misfits are nearly equal, so their ranks move within the solver's tolerance.
    assert np.abs(new.obs[f"{key}_novelty"] - then["novelty"]).mean() < 0.08
    moved = np.linalg.norm(new.obsm[basis] - then["places"], axis=1)
    assert np.quantile(moved, 0.95) < 0.1 * reference.obsm[basis].std()

    scored = psne_sc.tl.score(reference, basis=basis, copy=True)
    assert scored.uns[f"{key}_score"]["params"]["rates_from"] == key
    assert np.abs(scored.obs[f"{key}_score"] - reference.obs[f"{key}_score"]).mean() < 0.002
