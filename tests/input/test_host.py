import sys

import distributed
import pytest

import psne_sc
from psne_sc._input.checks import limits
from psne_sc._input.options import host
from psne_sc._input.options.arguments import thread_count

BY_DASK = dict.fromkeys(host._LEFT_BY_DASK, "1")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A host of 64 cores. Return a function that writes the files of its cgroups."""
    monkeypatch.setattr(host.joblib, "cpu_count", lambda: 64)
    monkeypatch.setattr(host, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(host, "_CGROUPS", tmp_path)
    monkeypatch.setattr(host, "_OPENMP_SET_BEFORE_DASK", False)

    def write(own, files):
        for name, content in (files | {"own": own}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return write


@pytest.mark.parametrize(
    ("environment", "default", "usable"),
    [
        ({"OPENBLAS_NUM_THREADS": "1"}, 64, 64),
        ({"OMP_NUM_THREADS": "4,2"}, 4, 64),
        ({"NUMBA_NUM_THREADS": " 3 "}, 3, 64),
        ({"SLURM_CPUS_PER_TASK": "8", "SLURM_CPUS_ON_NODE": "32"}, 8, 8),
        ({"NSLOTS": "500"}, 64, 64),
        ({"OMP_NUM_THREADS": "", "NSLOTS": "0", "NCPUS": "-1", "PBS_NUM_PPN": "auto"}, 64, 64),
        (dict.fromkeys(host._LEFT_BY_DASK[1:4], "1"), 1, 64),
        ({"OPENBLAS_NUM_THREADS": ""} | BY_DASK | {"OPENBLAS_NUM_THREADS": "4"}, 64, 64),
        ({"OMP_NUM_THREADS": "1"} | BY_DASK, 1, 64),
        (BY_DASK | {"OMP_NUM_THREADS": "6"}, 6, 64),
        (BY_DASK | {"SLURM_CPUS_PER_TASK": "8"}, 8, 8),
    ],
    ids=str,
)
@pytest.mark.usefixtures("machine")
def test_the_default_threads_are_those_granted(environment, default, usable, monkeypatch):
    monkeypatch.setattr(host.os, "environ", environment)
    counts = [thread_count(n_jobs) for n_jobs in (None, -1, -2, 100)]
    assert counts == [default, usable, usable - 1, 100]


@pytest.mark.usefixtures("machine")
def test_a_real_cluster_limits_its_workers_but_not_its_caller(monkeypatch):
    for name in (*host._LEFT_BY_DASK, *host._GRANTED, *host._PREFERRED):
        monkeypatch.setenv(name, "")  # So that what Dask sets is undone afterwards.
        monkeypatch.delenv(name)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "4")
    with (
        distributed.LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert host.os.environ["OMP_NUM_THREADS"] == "1"
        assert (thread_count(None), client.submit(host.default_threads).result()) == (64, 1)


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100}


@pytest.mark.skipif(sys.platform == "win32", reason="has no cgroups")
@pytest.mark.parametrize(
    ("own", "files", "cores"),
    [
        ("0::/job/step", {"job/step/cpu.max": "250 100", "job/cpu.max": "800 100"}, 3),
        ("0::/a/b", {"a/b/cpu.max": "max 100", "a/cpu.max": "400 100", "c/cpu.max": "1 1"}, 4),
        ("0::/job", {"job/cpu.max": "10 100"}, 1),
        ("0::/job", {"job/cpu.max": "", "cpu.max": "9900 100"}, 64),
        ("3:cpuset:/c\n2:cpu:/a/b", version_1("cpu/a/b", -1) | version_1("cpu/a", 500), 5),
        ("2:cpu,cpuacct:/job\n0::/", version_1("cpu,cpuacct/job", 200), 2),
        ("2:cpu,cpuacct:/docker/unseen", version_1("cpu", 600), 6),
    ],
)
def test_the_cores_are_the_lowest_quota_on_the_cgroups_path(
    own, files, cores, machine, monkeypatch
):
    machine(own, files)
    monkeypatch.setattr(host.os, "environ", {})
    assert thread_count(None) == thread_count(-1) == cores


def test_no_memory_limit_is_known_without_the_calls_of_unix(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(host, "_OWN_CGROUPS", tmp_path / "absent")
    monkeypatch.setattr(host, "_CGROUPS", tmp_path / "absent")
    assert host.memory_limit() == float("inf")


@pytest.mark.skipif(sys.platform == "win32", reason="has no cgroups, and no ':' in file names")
@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/job/step", {"job/step/memory.max": 5000, "job/memory.max": 9000}),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 5000, "b/memory.max": 9}),
        ("5:cpu:/b\n4:blkio,memory:/a:1/step\n0::/", {"memory/a:1/memory.limit_in_bytes": 5000}),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": 5000}),
        ("garbled", {"memory.max": 5000}),
    ],
)
def test_the_memory_limit_is_the_lowest_on_the_cgroups_path(own, files, machine):
    machine(own, files)
    assert host.memory_limit() == 5000


def test_every_call_heeds_the_memory_limit(mapped, monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 10_000)
    for call, what in [
        (lambda new: psne_sc.tl.ingest(new, mapped, copy=True), "240 samples"),
        (lambda adata: psne_sc.pp.neighbors(adata[:20]), "120 features, 20 samples"),
        (lambda adata: psne_sc.tl.markers(adata, "label"), "3 groups among 120 genes"),
    ]:
        with pytest.raises(MemoryError, match=f"{what} need"):
            call(mapped)
