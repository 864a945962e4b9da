"""What the stages rely on of every `CountSource`."""

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from psne_sc._core.arrays import load_rows
from psne_sc._input.sources import as_source, dask_array, local

COUNTS = np.random.default_rng(0).poisson(1, (500, 12)).astype(np.float32)


@pytest.fixture(params=["memory", "CSC file", "tall Dask chunks"])
def source(request, tmp_path, monkeypatch):
    """Each is read in bands of about 100 rows."""
    monkeypatch.setattr(local, "BAND_ENTRIES", np.count_nonzero(COUNTS) // 5)
    monkeypatch.setattr(dask_array, "BAND_ROWS", 100)
    if request.param == "memory":
        monkeypatch.setattr(local, "_MOST_CHUNK_ROWS", 100)
        yield as_source(COUNTS)
    elif request.param == "CSC file":
        ad.AnnData(sparse.csc_matrix(COUNTS)).write_h5ad(tmp_path / "counts.h5ad")
        backed = ad.read_h5ad(tmp_path / "counts.h5ad", backed="r")
        yield as_source(backed.X)
        backed.file.close()
    else:
        yield as_source(da.from_array(COUNTS, (250, 5)))


def test_small_chunks_come_with_their_own_rows_values(source, workers):
    parts = source.map(lambda *part: part, np.arange(500), workers=workers, stage="")
    assert np.concatenate([rows for _, rows in parts]).tolist() == list(range(500))
    for chunk, rows in parts:
        assert len(rows) <= 101
        np.testing.assert_array_equal(chunk.toarray(), COUNTS[rows])


def test_some_columns_of_some_columns(source, workers):
    rows, narrowed = np.arange(3, 500, 7), source.only(np.array([9, 2, 5])).only(np.array([2, 0]))
    loaded = load_rows(narrowed, workers, rows)
    np.testing.assert_array_equal(loaded.toarray(), COUNTS[rows][:, [5, 9]])


@pytest.mark.parametrize("form", ["csr", "coo"])
def test_repeated_entries_are_summed_and_stored_zeros_dropped(form, workers):
    untidy = sparse.csr_matrix((np.uint8([200, 0, 200]), [1, 0, 1], [0, 3]), (1, 2))
    loaded = load_rows(as_source(untidy.asformat(form)), workers)
    assert (loaded.indices.tolist(), loaded.data.tolist()) == ([1], [400])


@pytest.mark.parametrize("untidy_rows", [0, 130, 500])
def test_rows_that_are_copied_in_blocks_leave_no_gaps(untidy_rows, workers, monkeypatch):
    monkeypatch.setattr(local, "_COPIED_ENTRIES", 200)
    matrix, rows = sparse.csr_matrix(COUNTS), np.arange(1, 500, 3)
    matrix.data[: matrix.indptr[untidy_rows] : 5] = 0
    loaded = load_rows(as_source(matrix), workers, rows)
    np.testing.assert_array_equal(loaded.toarray(), matrix.toarray()[rows])
    assert loaded.data.all() and len(loaded.indices) == loaded.nnz
