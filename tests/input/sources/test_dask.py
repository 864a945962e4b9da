import os
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import anndata as ad
import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker
from helpers import as_adata, clustered, embed, recording, with_rare_types
from scipy import sparse

import psne_sc
from psne_sc._core.layout import landmarks
from psne_sc._core.runtime import interrupts
from psne_sc._input.sources import as_source, dask_array, scheduling

pytestmark = pytest.mark.filterwarnings("ignore:.*[Zz]arr.*", "ignore:.*highly_variable")


@pytest.fixture(scope="module")
def cells():
    cells = clustered(700)
    cells.obs["batch"] = np.arange(700) % 2
    cells.var["highly_variable"] = np.arange(120) > 10
    return cells


@pytest.fixture(scope="module")
def cluster():
    with (
        warnings.catch_warnings(action="ignore"),
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as c,
    ):
        yield c


def assert_same_map(lazy, cells, **options):
    psne_sc.tl.psne(lazy, max_iter=30, **options)
    np.testing.assert_array_equal(lazy.obsm["X_psne"], embed(cells, max_iter=30, **options))


def chunked(cells, chunks, form):
    array = da.from_array(cells.X.toarray(), chunks).map_blocks(form, meta=form(np.ones((1, 1))))
    return ad.AnnData(array, cells.obs.copy(), cells.var.copy())


def test_any_chunks(cells, monkeypatch):
    monkeypatch.setattr(dask_array, "BAND_ROWS", 300)
    expected = embed(cells, max_iter=5)
    for form in (np.asarray, sparse.csr_matrix, sparse.csc_matrix):
        for chunks in ((150, -1), (200, 50), (-1, 50)):
            found = embed(chunked(cells, chunks, form), max_iter=5)
            np.testing.assert_array_equal(found, expected, f"{form.__name__} in {chunks}")


@pytest.mark.parametrize("form", [sparse.csr_matrix.toarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_lazy_files(cells, form, suffix, tmp_path):
    stored = ad.AnnData(form(cells.X), cells.obs.copy(), cells.var.copy())
    getattr(stored, f"write_{suffix}")(tmp_path / f"counts.{suffix}")
    lazy = ad.experimental.read_lazy(tmp_path / f"counts.{suffix}")
    assert_same_map(lazy, cells, batch_key="batch")
    assert isinstance(lazy.X, da.Array)


def test_the_other_tools_take_lazy_files(cells, tmp_path):
    cells.write_h5ad(tmp_path / "counts.h5ad")
    lazy = ad.experimental.read_lazy(tmp_path / "counts.h5ad")
    assert_same_map(lazy, cells, flavor="counts")
    psne_sc.pp.neighbors(lazy)
    psne_sc.tl.score(lazy)
    psne_sc.tl.ingest(lazy, psne_sc.tl.psne(cells, copy=True), obs="label")
    assert np.asarray(lazy.obs["label"]).tolist() == cells.obs["label"].tolist()
    assert psne_sc.pl.psne(lazy, color="label", show=False).get_title() == "label"
    drawn = psne_sc.pl.psne(lazy, color="g1", sort_order=False, show=False).collections[0]
    np.testing.assert_array_equal(drawn.get_array(), cells.X[:, 1].toarray().ravel())
    assert lazy.obsp["distances"].nnz == 700 * 14


def test_bad_values_in_a_late_chunk_are_found(cells):
    counts = cells.X.toarray()
    counts[650, 3] = -2
    with pytest.raises(ValueError, match="row 650"):
        psne_sc.tl.psne(as_adata(da.from_array(counts, (100, -1))))


def test_on_a_cluster_the_work_is_done_by_the_workers(cells, cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(landmarks, "MOST_LANDMARKS", 400)
    monkeypatch.setattr(landmarks, "PIECE", 100)
    cells.write_zarr(tmp_path / "counts.zarr")
    expected = psne_sc.tl.psne(cells, max_iter=30, batch_key="batch", copy=True)
    placed = psne_sc.tl.ingest(cells, expected, align=True, copy=True)
    lazy = ad.experimental.read_lazy(tmp_path / "counts.zarr")
    lazy.X = lazy.X.rechunk((100, -1))
    for step in (
        "_input.sources.chunks._from_sparse",
        "_core.model.regression._solve",
        "_core.transfer.clusters._improved",
        "_core.fitted.rate_divergence",
        "_core.graph.neighbors.gather",
        "_core.pipeline.fast_descent",
    ):
        monkeypatch.setattr(f"psne_sc.{step}", lambda *_: pytest.fail("ran in the client"))
    with Client(cluster):
        psne_sc.tl.psne(lazy, max_iter=30, batch_key="batch")
        np.testing.assert_array_equal(lazy.obsm["X_psne"], expected.obsm["X_psne"])
        psne_sc.tl.ingest(lazy, expected, align=True)
    np.testing.assert_array_equal(lazy.obsm["X_psne"], placed.obsm["X_psne"])


def test_rare_types_and_smoothing_are_left_to_the_workers_too(cluster, monkeypatch):
    cases = [(with_rare_types(), {}), (recording(600), {"smooth_over": "time"})]
    expected = [psne_sc.tl.psne(a, max_iter=10, copy=True, **options) for a, options in cases]
    assert expected[0].uns["psne"]["params"]["n_rare_types"]
    for step in (
        "rare.discovery.assign",
        "rare.outliers._linked_pairs",
        "rare.mixture._mixture",
        "rare.vetting.has_gap",
        "model.regression._solve",
    ):
        monkeypatch.setattr(f"psne_sc._core.{step}", lambda *_: pytest.fail("ran in the client"))
    with Client(cluster):
        for (adata, options), wanted in zip(cases, expected, strict=True):
            adata.X = da.from_array(sparse.csr_matrix(adata.X).toarray(), (1000, -1))
            np.testing.assert_array_equal(
                embed(adata, max_iter=10, **options), wanted.obsm["X_psne"]
            )


@pytest.mark.usefixtures("hears_ctrl_c")
@pytest.mark.filterwarnings("ignore:Port .* is already in use")
def test_ctrl_c_ends_the_wait_for_a_cluster_without_workers(cells, monkeypatch):
    def interrupted(finished):
        waiting.append(threading.current_thread())
        signal.raise_signal(signal.SIGINT)
        return original(finished)

    waiting, original = [], scheduling._heeding_ctrl_c
    monkeypatch.setattr(scheduling, "_heeding_ctrl_c", interrupted)
    monkeypatch.setattr(interrupts, "PATIENCE_SECONDS", 60)
    empty = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None)
    with empty, Client(empty), pytest.raises(KeyboardInterrupt):
        psne_sc.tl.psne(chunked(cells, (100, -1), np.asarray))
    assert not waiting[0].is_alive()


def fit(counts):
    return psne_sc.PSNE(max_iter=30).fit_transform(counts)


@pytest.mark.parametrize("chunks", [(100, -1), (200, 50)])
def test_unknown_chunk_sizes(cells, chunks):
    counts = cells.X.toarray()
    lazy = da.from_array(counts, chunks)
    rows, columns = np.arange(700) // 150 != 1, np.arange(120) % 7 > 0  # Some chunks are emptied.
    filtered = lazy[da.from_array(rows, chunks[0])][:, da.from_array(columns, chunks[1])]
    np.testing.assert_array_equal(fit(filtered), fit(counts[rows][:, columns]))
    assert np.isnan(filtered.shape).all()


def test_fits_submitted_to_the_only_thread_of_a_cluster(cells):
    def fit_lazily(counts):
        return psne_sc.PSNE(max_iter=30).fit_transform(da.from_array(counts, (300, -1)))

    counts = cells.X.toarray()
    alone = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "host": "127.0.0.1"}
    with Client(**alone, protocol="tcp://", dashboard_address="127.0.0.1:0") as client:
        for future in client.map(fit_lazily, [counts] * 2, pure=False):
            np.testing.assert_array_equal(future.result(timeout=100), fit(counts))


def readers_of(cells):
    """Fit, and return the threads of this process that read counts."""
    readers = set()

    def read(chunk):
        readers.add(threading.current_thread().name)
        return chunk

    counts = cells.X.toarray()
    lazy = da.from_array(counts, (100, -1)).map_blocks(read, meta=counts[:0, :0])
    np.testing.assert_array_equal(fit(lazy), fit(counts))
    return readers


@pytest.mark.filterwarnings("ignore:Running on a single-machine scheduler")  # Older Dask says so.
def test_a_configured_scheduler_comes_before_a_client(cells, cluster):
    with Client(cluster):
        with dask.config.set(scheduler="synchronous"):
            assert readers_of(cells) == {threading.current_thread().name}
        with ThreadPoolExecutor(1, "mine") as pool, dask.config.set(scheduler=pool):
            assert readers_of(cells) == {"mine_0"}
        with dask.config.set(scheduler="threads", num_workers=1):
            assert len(readers_of(cells)) == 1


def test_a_client_is_used_only_if_dask_would_use_it(cells, cluster):
    with Client(cluster, set_as_default=False) as client:
        assert readers_of(cells)
        with dask.config.set(scheduler=client):
            assert not readers_of(cells)


# These come last, since a worker that is started anew takes seconds to import the package.
def test_a_killed_worker_costs_only_time(cells, cluster, tmp_path):
    reads = tmp_path / "reads"

    def read(chunk, block_id=None):
        if block_id == (4, 0):
            get_worker()
            with reads.open("a") as log:
                log.write("x")
            if reads.stat().st_size in (1, 4):  # While surveying, and while projecting.
                os._exit(1)
        return chunk

    lazy = chunked(cells, (100, -1), np.asarray)
    lazy.X = lazy.X.map_blocks(read, meta=np.ones((0, 0), np.float32))
    with Client(cluster):
        assert_same_map(lazy, cells)
    assert reads.stat().st_size >= 5


def test_pieces_survive_the_worker_that_held_their_landmarks(cluster, tmp_path, workers):
    def add(shared, piece, _):
        if piece == 6 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os._exit(1)
        return shared[piece] + piece

    source = as_source(da.ones((4, 4)))
    pieces = [lambda piece=piece: piece for piece in range(12)]
    with Client(cluster):
        assert source.run(add, np.arange(12), pieces, workers, "") == list(range(0, 24, 2))
    assert (tmp_path / "killed").exists()
