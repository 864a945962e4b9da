"""The same bytes everywhere, and nothing lost or left changed."""

import io
import multiprocessing
import shutil
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, redirect_stderr
from hashlib import sha256
from pathlib import Path

import anndata as ad
import dask.array as da
import joblib
import numba
import numpy as np
import pytest
import scanpy as sc
import scipy.fft
import scipy.special
import sklearn
from dask.callbacks import Callback
from helpers import clustered, embed, purity, run_python, snapshot
from threadpoolctl import threadpool_info, threadpool_limits

import psne_sc
from psne_sc import _running
from psne_sc._core import fitted, pipeline
from psne_sc._core.runtime import interrupts
from psne_sc._core.runtime.threads import Workers
from psne_sc._input.options.arguments import thread_count
from psne_sc._results import marks

# A thread that outlives the main one makes the map.
CHILD = """
    import hashlib, threading, dask.array, helpers
    from numba.core import event
    with event.install_recorder("numba:compile") as compiled:
        import psne_sc.pl
    assert not compiled.buffer, "importing compiles"

    def work():
        threading.main_thread().join()
        adata = helpers.clustered(2500)
        print(hashlib.sha256(helpers.embed(adata, progress=False, n_jobs=2)).hexdigest())
        adata.X = dask.array.from_array(adata.X.toarray(), chunks=1000)
        psne_sc.tl.markers(adata, "label", progress=False)
        print(len(adata.uns))

    threading.Thread(target=work).start()
"""


@pytest.fixture(scope="module")
def usual():
    return embed(clustered(2500))


@pytest.mark.parametrize(
    "options",
    [{}, {"flavor": "counts", "n_components": 3}, {"flavor": "paper"}, {"batch_key": "batch"}],
    ids=str,
)
def test_any_thread_count(options):
    adata = clustered(2500)
    adata.obs["batch"] = np.arange(2500) % 2
    expected = embed(adata, n_jobs=1, max_iter=40, **options)
    with threadpool_limits(1):
        np.testing.assert_array_equal(embed(adata, n_jobs=5, max_iter=40, **options), expected)


def test_very_many_threads_on_a_map_that_is_made_in_blocks():
    adata = clustered(13_000)
    expected = embed(adata, n_jobs=1, max_iter=40)
    np.testing.assert_array_equal(embed(adata, n_jobs=64, max_iter=40), expected)


def test_cold_and_warm_cache_in_new_processes(usual, tmp_path):
    runs = [
        run_python(
            CHILD, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_NUM_THREADS=n, OPENBLAS_NUM_THREADS=n
        )
        for n in ("1", "3")
    ]
    assert [run.stdout.split() for run in runs] == [[sha256(usual).hexdigest(), "1"]] * 2
    assert [run.stderr.count("compiling") for run in runs] == [1, 0]


def test_no_writable_folder_and_a_generic_cpu(tmp_path):
    install = tmp_path / "psne_sc"
    shutil.copytree(Path(psne_sc.__file__).parent, install, ignore=lambda *_: ["__pycache__"])
    # Permissions do not bind root, but nobody can make a folder where a file is.
    for folder in [install, *(path for path in install.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    blocked = str(install / "__pycache__" / "home")
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    code = """
        import numpy as np, psne_sc
        from psne_sc._core.runtime.tiled import TiledMatrix
        matrix = np.arange(96).reshape(32, 3)
        assert np.array_equal(TiledMatrix(matrix).expand(matrix[:9]), matrix[:9] @ matrix.T)
        print(psne_sc.__file__)
    """
    result = run_python(code, PYTHONPATH=str(tmp_path), NUMBA_CPU_NAME="generic", **folders)
    assert str(install) in result.stdout
    assert not list(tmp_path.rglob("*.nbi"))


def test_the_users_settings_change_no_result(usual):
    with (
        np.errstate(all="raise"),
        scipy.special.errstate(all="raise"),
        scipy.fft.set_workers(2),
        sklearn.config_context(transform_output="pandas", assume_finite=True),
    ):
        np.testing.assert_array_equal(embed(clustered(2500)), usual)
        assert set(np.geterr().values()) == set(scipy.special.geterr().values()) == {"raise"}


@pytest.fixture
def scanpy_2():
    if not hasattr(sc, "Preset"):
        pytest.skip("needs scanpy 1.13")
    with ExitStack() as stack:
        try:
            stack.enter_context(sc.settings.preset.override(sc.Preset.ScanpyV2Preview))
        except ImportError:
            pytest.skip("needs scanpy[scanpy2]")
        yield


@pytest.mark.usefixtures("scanpy_2")
def test_the_main_workflow_under_scanpys_version_2_preset(tmp_path):
    cells = psne_sc.datasets.pbmc()
    adata, new = cells[:600].copy(), cells[600:].copy()
    psne_sc.tl.psne(adata, rng=np.random.default_rng(0))
    psne_sc.pp.neighbors(adata)
    sc.tl.leiden(adata, resolution=0.3)
    psne_sc.tl.markers(adata, "leiden")
    psne_sc.tl.score(adata)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    adata = ad.read_h5ad(tmp_path / "cells.h5ad")
    assert purity(adata.obsm["X_psne"], adata.obs["leiden"]) > 0.8

    of_b_cells = adata.obs["leiden"][adata.obs["label"] == "CD19+ B"].mode()[0]
    assert "CD79A" in sc.get.rank_genes_groups_df(adata, of_b_cells)["names"][:10].tolist()
    dots = sc.pl.legacy.rank_genes_groups_dotplot(adata, return_fig=True)
    assert np.min(dots.dot_size_df.loc[of_b_cells, "CD79A"]) > 0.7
    panels = psne_sc.pl.psne(adata, color=["leiden", "CD79A"], rates=True, show=False)
    assert [panel.get_title() for panel in panels] == ["leiden", "CD79A"]
    psne_sc.tl.ingest(new, adata, obs="label")
    assert np.mean(new.obs["label"].to_numpy() == cells.obs["label"][600:].to_numpy()) > 0.65


def test_the_users_dask_callbacks_see_the_tasks(adata):
    adata.X, keys = da.from_array(adata.X.toarray(), chunks=100), []
    with Callback(posttask=lambda key, *_: keys.append(key)):
        psne_sc.tl.markers(adata, "label")
        assert len(Callback.active) == 1
    assert len(keys) >= 3


def test_several_threads_at_once_leave_global_state_as_found(usual):
    def state():
        random = np.random.get_state()  # noqa: NPY002
        pools = [pool["num_threads"] for pool in threadpool_info()]
        return random[1].tolist(), random[2], pools, numba.config.NUMBA_NUM_THREADS, np.geterr()

    before, threads = state(), set(threading.enumerate())
    with ThreadPoolExecutor(3) as pool:
        for points in pool.map(embed, [clustered(2500) for _ in range(3)]):
            np.testing.assert_array_equal(points, usual)
    embed(clustered(), random_state=None)
    assert state() == before
    assert set(threading.enumerate()) <= threads


@pytest.mark.skipif(sys.platform in ("darwin", "win32"), reason="has no safe fork")
def test_forked_child_after_use_in_the_parent(usual):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        points = pool.apply_async(embed, [clustered(2500)]).get(timeout=200)
    np.testing.assert_array_equal(points, usual)


def test_under_joblib(usual):
    task = joblib.delayed(psne_sc.PSNE().fit_transform)(clustered(2500).X.toarray())
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        # It passes a read-only memory map.
        points, n_threads = joblib.Parallel(n_jobs=2)([task, joblib.delayed(thread_count)(None)])
    np.testing.assert_array_equal(points, usual)
    assert n_threads == 1


def progress_written_to(stream, monkeypatch):
    monkeypatch.setattr(_running, "QUIET_SECONDS", 0)
    monkeypatch.setattr(_running, "find_spec", lambda name: None)
    monkeypatch.setattr(_running._compile_notice, "_said", True)
    with redirect_stderr(stream), _running.running("a map", 1, True) as workers:
        for stage in ["fitting rates", "correcting batches"] * 2 + ["laying out"]:
            workers.run([int] * 300, stage)
    return stream.getvalue()


def test_a_log_gets_a_line_a_stage(monkeypatch):
    assert progress_written_to(io.StringIO(), monkeypatch) == (
        "p-SNE: fitting rates\np-SNE: correcting batches\np-SNE: laying out\n"
    )


@pytest.mark.parametrize(
    "traits",
    [{"isatty": lambda self: True}, {"__module__": "ipykernel.iostream"}],
    ids=["terminal", "notebook"],
)
def test_a_screen_gets_a_bar(traits, monkeypatch):
    written = progress_written_to(type("Screen", (io.StringIO,), traits)(), monkeypatch)
    assert "\rp-SNE: laying out   0%|" in written
    assert "\n" not in written


@pytest.mark.usefixtures("hears_ctrl_c")
@pytest.mark.filterwarnings("ignore:The batches of")
@pytest.mark.parametrize(
    "stage",
    ["reading counts", "fitting rates", "correcting batches", "finding neighbours", "laying out"],
)
def test_ctrl_c_at_any_stage_leaves_everything_as_it_was(stage, monkeypatch):
    adata = psne_sc.tl.psne(clustered(2500), max_iter=1, copy=True)
    before, pools = snapshot(adata), threadpool_info()
    monkeypatch.setattr(interrupts, "PATIENCE_SECONDS", 60)  # A busy machine must not matter.

    presses = []  # Only one: a second would end the wait for the stage.

    def interrupt(self, now, done, total):
        if now == stage and not presses:
            presses.append(now)
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(_running._Bar, "update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        psne_sc.tl.psne(adata, batch_key="label", n_jobs=1)
    assert snapshot(adata) == before
    assert threadpool_info() == pools


@pytest.mark.usefixtures("hears_ctrl_c")
@pytest.mark.parametrize(
    ("module", "step", "call"),
    [
        (fitted, "fit_model", psne_sc.tl.psne),
        (pipeline, "landmark_rows", psne_sc.tl.psne),
        (marks, "mark_rows", psne_sc.tl.psne),
        (fitted, "fit_model", psne_sc.pp.neighbors),
        (fitted, "fit_model", lambda adata: psne_sc.PSNE().fit(adata.X)),
    ],
)
def test_ctrl_c_does_not_wait_for_a_long_step(module, step, call, monkeypatch):
    adata, original = clustered(), getattr(module, step)
    before, pools = snapshot(adata), threadpool_info()
    may_end, stuck = threading.Event(), []

    def long_step(*arguments):
        stuck.append(threading.current_thread())
        signal.raise_signal(signal.SIGINT)
        may_end.wait()
        return original(*arguments)

    monkeypatch.setattr(module, step, long_step)
    monkeypatch.setattr(interrupts, "PATIENCE_SECONDS", 0)
    try:
        with pytest.raises(KeyboardInterrupt):
            call(adata)
        assert stuck[0] is not threading.main_thread()
    finally:
        may_end.set()
    stuck[0].join()
    assert snapshot(adata) == before
    assert threadpool_info() == pools


def test_ctrl_c_while_storing_is_rolled_back(mapped):
    class Interrupting(dict):
        armed = True

        def __setitem__(self, key, value):
            if self.armed:
                self.armed = False
                raise KeyboardInterrupt
            super().__setitem__(key, value)

    before = {key: values.copy() for key, values in mapped.obsm.items()}
    mapped.uns = Interrupting(mapped.uns)
    with pytest.raises(KeyboardInterrupt):
        psne_sc.tl.psne(mapped, flavor="counts")
    np.testing.assert_equal(dict(mapped.obsm), before)
    assert mapped.uns["psne"]["params"]["flavor"] == "fitted"


def test_an_error_stops_the_other_threads():
    started, failed = [], threading.Event()

    def task():
        started.append(1)
        if threading.current_thread() is threading.main_thread():
            failed.set()
            raise KeyboardInterrupt
        failed.wait()
        threading.Event().wait(0.01)

    with Workers(3) as workers, pytest.raises(KeyboardInterrupt):
        workers.run([task] * 1000)
    assert len(started) < 100
