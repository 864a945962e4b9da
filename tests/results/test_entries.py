"""An entry records its kind and its keys, so that no call spoils another's result."""

import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from helpers import clustered, snapshot
from paired import cite, stacked

import psne_sc


def rates_from(data, basis):
    scored = psne_sc.tl.score(data, basis=basis, copy=True)
    return scored.uns[f"{basis.removeprefix('X_')}_score"]["params"].get("rates_from")


@pytest.mark.parametrize("is_joint_first", [False, True])
def test_a_key_like_a_modality_s_leaves_the_joint_map_whole(is_joint_first, tmp_path):
    adata = stacked(cite(240), rna="rna", protein="protein")
    calls = [{"modality_key": "feature_types"}]
    calls.insert(is_joint_first, {"mask_var": np.arange(140) < 120, "key_added": "psne_rna"})
    for options in (*calls, *calls):
        psne_sc.tl.psne(adata, max_iter=1, **options)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    saved = ad.read_h5ad(tmp_path / "cells.h5ad")
    assert [rates_from(saved, basis) for basis in ("X_psne", "psne_rna")] == ["psne", "psne_rna"]
    listed = [name for key in ("psne", "psne_rna") for name in saved.uns[key]["keys"]["obsm"]]
    assert sorted(listed) == sorted(saved.obsm)


def test_a_map_of_a_mudata_under_such_a_key_leaves_it_whole_too():
    mdata = psne_sc.tl.psne(cite(240), max_iter=1, copy=True)
    for _ in range(2):
        psne_sc.tl.psne(mdata, modality_weights={"protein": 0}, key_added="psne_rna", max_iter=1)
    assert rates_from(mdata, "X_psne") == "psne"


def test_no_kind_of_result_is_written_over_another(adata):
    psne_sc.tl.psne(adata, max_iter=1)
    psne_sc.tl.markers(adata, "label", key_added="genes")
    assert [adata.uns[key]["kind"] for key in ("psne", "genes")] == ["map", "markers"]
    before = snapshot(adata)
    for call, key in [
        (psne_sc.tl.psne, "genes"),
        (psne_sc.pp.neighbors, "genes"),
        (psne_sc.tl.psne, "psne_factors"),
    ]:
        with pytest.raises(ValueError, match="another kind of psne_sc result"):
            call(adata, key_added=key)
    assert snapshot(adata) == before


@pytest.mark.parametrize("call", ["psne", "ingest"])
def test_what_was_derived_from_a_map_goes_with_it(call):
    adata = psne_sc.tl.psne(clustered(), max_iter=5, copy=True)
    reference = adata.copy()
    for name in ("X_umap", "velocity_umap", "velocity_psne", "T_fwd_psne"):
        adata.obsm[name] = adata.obsm["X_psne"].copy()
    for basis in ("psne", "umap"):
        sc.tl.embedding_density(adata, basis, groupby="label")
    psne_sc.tl.psne(adata, key_added="other", max_iter=1)
    assert "velocity_psne" in adata.obsm
    if call == "psne":
        psne_sc.tl.psne(adata, max_iter=1)
    else:
        psne_sc.tl.ingest(adata, reference)
    assert not {"velocity_psne", "T_fwd_psne"} & set(adata.obsm) and "velocity_umap" in adata.obsm
    assert [name for name in (*adata.obs, *adata.uns) if "density" in name] == [
        "umap_density_label",
        "umap_density_label_params",
    ]
