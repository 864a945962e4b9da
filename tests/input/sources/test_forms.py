"""The same counts give the same map, however they are held."""

import gzip
import os
import tracemalloc
from functools import cache

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import as_adata, clustered, embed, purity
from hypothesis import given
from hypothesis import strategies as st
from scipy import io, sparse

import psne_sc
from psne_sc._input.sources import as_source, local
from psne_sc._input.sources.chunks import canonical

COUNTS = np.minimum(clustered(150, 60).X.toarray(), 127).astype(np.int64)
TYPES = ["i1", "u1", ">i2", "u2", "i4", ">u4", "i8", "u8", "f2", "f4", ">f4", "f8", ">f8", "g"]


def with_index_types(matrix, indices, indptr):
    matrix.indices, matrix.indptr = matrix.indices.astype(indices), matrix.indptr.astype(indptr)
    return matrix


def messy(counts, form=sparse.csr_matrix):
    """Unsorted, each count split in two entries, and zeros stored."""
    major = counts if form is sparse.csr_matrix else counts.T
    data = np.hstack([major // 2, major - major // 2])[:, ::-1].ravel()
    indices = np.tile(np.arange(major.shape[1])[::-1], 2 * len(major))
    return form((data, indices, np.arange(len(major) + 1) * 2 * major.shape[1]), counts.shape)


def read_only(matrix):
    for array in (
        (matrix.data, matrix.indices, matrix.indptr) if sparse.issparse(matrix) else [matrix]
    ):
        array.flags.writeable = False
    return matrix


def swapped(counts):
    matrix = sparse.csc_matrix(counts, dtype="i4")
    matrix.data = matrix.data.astype(">i4")
    return matrix


FORMS = {
    "fortran": np.asfortranarray,
    "strided": lambda y: np.repeat(y, 2, axis=1)[:, ::2],
    "objects": lambda y: y.astype(object),
    "lists": lambda y: y.tolist(),
    "csr matrix": sparse.csr_matrix,
    "csr array": sparse.csr_array,
    "csc matrix": sparse.csc_matrix,
    "csc array": sparse.csc_array,
    "coo": sparse.coo_array,
    "wide indices": lambda y: with_index_types(sparse.csr_matrix(y), "i8", "i4"),
    "wide indptr": lambda y: with_index_types(sparse.csr_array(y), "i4", "i8"),
    "wide csc": lambda y: with_index_types(sparse.csc_matrix(y), "i8", "i4"),
    "messy csr": lambda y: read_only(messy(y)),
    "messy csc": lambda y: read_only(messy(y, sparse.csc_matrix)),
    "read-only": lambda y: read_only(y.astype("f4")),
    "big-endian sparse": swapped,
    "big-endian csr": lambda y: swapped(y.T).T,
    "frame": pd.DataFrame,
    "nullable frame": lambda y: pd.DataFrame(y, dtype="Int32"),
    "sparse frame": lambda y: pd.DataFrame(y).astype(pd.SparseDtype(int, 0)),
    **{dtype: lambda y, dtype=dtype: y.astype(dtype) for dtype in TYPES},
}


def quick(matrix, flavor="fitted"):
    return psne_sc.PSNE(flavor=flavor, max_iter=20).fit_transform(matrix)


@cache
def usual_map():
    return quick(COUNTS)


def assert_usual_map(adata, **options):
    psne_sc.tl.psne(adata, max_iter=20, **options)
    np.testing.assert_array_equal(adata.obsm["X_psne"], usual_map())


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    """The other flavors read the same chunks, and are tried with random shapes below."""
    np.testing.assert_array_equal(quick(FORMS[form](COUNTS)), usual_map())


def test_repeated_entries_do_not_overflow():
    matrix = sparse.csr_matrix((np.uint8([200, 200, 9]), [0, 0, 1], [0, 2, 3]), (2, 2))
    for form in (matrix, matrix.T, matrix.tocoo()):
        found = as_source(form)
        assert canonical(found.matrix, None).toarray().tolist() == [[400, 0], [0, 9]]


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(
    n=st.integers(2, 70),
    genes=st.integers(1, 40),
    rate=st.sampled_from([0.02, 0.3, 3, 40]),
    form=st.sampled_from(list(FORMS)),
    flavor=st.sampled_from(["fitted", "counts", "paper"]),
    seed=st.integers(0, 999),
)
def test_any_shape_type_and_sparsity(n, genes, rate, form, flavor, seed):
    counts = np.random.default_rng(seed).poisson(rate, (n, genes))
    counts[0, 0] += 1
    np.testing.assert_array_equal(canonical(counts, None).toarray(), counts)
    points = quick(FORMS[form](counts), flavor)
    assert np.isfinite(points).all()
    np.testing.assert_array_equal(points, quick(counts, flavor))


@pytest.mark.parametrize("flavor", ["fitted", "counts"])
@pytest.mark.parametrize("n_zero", [3, 5000])
def test_all_zero_genes_change_nothing(n_zero, flavor):
    places = np.random.default_rng(0).integers(61, size=n_zero)
    padded = np.insert(COUNTS, places, 0, axis=1)
    np.testing.assert_array_equal(quick(padded, flavor), quick(COUNTS, flavor))


@pytest.mark.filterwarnings("ignore::anndata.ImplicitModificationWarning")
@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_matrix])
def test_a_view_gets_the_map_and_its_parent_nothing(form):
    parent = as_adata(form(np.pad(COUNTS, 5, constant_values=1)))
    assert_usual_map(parent[5:-5, 5:-5])
    assert not parent.obsm
    assert not parent.uns


def test_raw_layers_and_masks():
    adata = as_adata(COUNTS)
    adata.raw = adata
    assert_usual_map(adata[:, :10].copy(), use_raw=True)
    adata.layers["counts"], adata.X = COUNTS, None
    assert_usual_map(adata, layer="counts")
    with pytest.raises(ValueError, match=r"is None\. Pass `layer='counts'`"):
        psne_sc.tl.psne(adata)

    wide = as_adata(np.hstack([COUNTS, COUNTS[::-1]]))
    wide.var["mine"] = np.arange(120) < 60
    assert_usual_map(wide, mask_var="mine")
    assert_usual_map(wide, mask_var=wide.var["mine"].astype("boolean"))
    wide.var["highly_variable"] = wide.var["mine"]
    with pytest.warns(UserWarning, match="highly_variable"):
        assert_usual_map(wide)
    assert not np.array_equal(embed(wide, mask_var=None, max_iter=20), quick(COUNTS))


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_matrix])
def test_backed_files_are_streamed(form, tmp_path, monkeypatch):
    monkeypatch.setattr(local, "_CHUNK_ENTRIES", 300)
    monkeypatch.setattr(local, "BAND_ENTRIES", 3000)
    adata = as_adata(form(COUNTS))
    adata.raw = adata
    adata.write_h5ad(tmp_path / "counts.h5ad")
    for use_raw in (False, True):
        backed = ad.read_h5ad(tmp_path / "counts.h5ad", backed="r")
        assert_usual_map(backed, use_raw=use_raw)
        assert backed.isbacked
        backed.file.close()


def test_backed_results_that_cannot_be_stored_are_refused_first(tmp_path, no_work):
    as_adata(COUNTS).write_h5ad(tmp_path / "counts.h5ad")
    backed = ad.read_h5ad(tmp_path / "counts.h5ad", backed="r")
    with pytest.raises(ValueError, match="to_memory"):
        psne_sc.tl.psne(backed[:50])
    with pytest.raises(ValueError, match="Leave `copy` out"):
        psne_sc.pp.neighbors(backed, copy=True)
    backed.file.close()


@pytest.mark.skipif(os.name == "nt", reason="An open file cannot be cut there.")
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_a_file_that_was_cut_short_while_open_is_named(form, tmp_path):
    as_adata(form(COUNTS)).write_h5ad(path := tmp_path / "counts.h5ad")
    backed = ad.read_h5ad(path, backed="r")
    os.truncate(path, path.stat().st_size // 2)
    with pytest.raises(OSError, match=r"counts\.h5ad', was cut short"):
        psne_sc.tl.psne(backed)
    backed.file.close()


@pytest.mark.filterwarnings("ignore")  # The readers' own.
def test_files_as_scanpy_reads_them(tmp_path):
    adata, by_cell = as_adata(COUNTS), sparse.csr_matrix(COUNTS)
    adata.to_df().to_csv(tmp_path / "counts.csv")
    adata.write_zarr(tmp_path / "counts.zarr")
    with gzip.open(tmp_path / "matrix.mtx.gz", "wb") as file:
        io.mmwrite(file, by_cell.T)
    features = pd.DataFrame(
        {"id": adata.var_names, "name": adata.var_names, "type": "Gene Expression"}
    )
    features.to_csv(tmp_path / "features.tsv.gz", sep="\t", header=False, index=False)
    adata.obs.to_csv(tmp_path / "barcodes.tsv.gz", header=False)
    with h5py.File(tmp_path / "10x.h5", "w") as file:
        contents = {"data": by_cell.data.astype("i4"), "indices": by_cell.indices.astype("i8")}
        contents |= {"indptr": by_cell.indptr, "shape": COUNTS.T.shape}
        contents |= {"barcodes": np.array(adata.obs_names, "S")}
        contents |= {name: np.array(adata.var_names, "S") for name in ("genes", "gene_names")}
        for name, values in contents.items():
            file[f"genome/{name}"] = values
    for read in (
        sc.read_csv(tmp_path / "counts.csv"),
        ad.read_zarr(tmp_path / "counts.zarr"),
        sc.read_mtx(tmp_path / "matrix.mtx.gz").T,
        sc.read_10x_mtx(tmp_path),
        sc.read_10x_h5(tmp_path / "10x.h5"),
    ):
        assert_usual_map(read)


@pytest.mark.parametrize("flavor", ["fitted", "counts"])
def test_sparse_counts_are_never_made_dense(flavor):
    small = clustered(2000, 200)
    padded = sparse.hstack([small.X, sparse.csr_matrix((2000, 69_800))], format="csr")
    tracemalloc.start()
    points = psne_sc.PSNE(flavor=flavor, n_jobs=2).fit_transform(padded)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 70_000  # Less than one byte for each entry.
    assert purity(points, small.obs["label"]) > 0.95
