import sys

import pytest

import psne_sc
from psne_sc._input.checks import limits
from psne_sc._input.options import host
from psne_sc._input.options.arguments import thread_count

BY_DASK = {"MALLOC_TRIM_THRESHOLD_": "65536"} | dict.fromkeys(host._SET_BY_DASK, "1")


@pytest.mark.parametrize(
    ("environment", "default", "usable"),
    [
        ({"OPENBLAS_NUM_THREADS": "1"}, 64, 64),
        ({"OMP_NUM_THREADS": "4,2"}, 4, 64),
        ({"NUMBA_NUM_THREADS": " 3 "}, 3, 64),
        ({"SLURM_CPUS_PER_TASK": "8", "SLURM_CPUS_ON_NODE": "32"}, 8, 8),
        ({"NSLOTS": "500"}, 64, 64),
        ({"OMP_NUM_THREADS": "", "NSLOTS": "0", "NCPUS": "-1", "PBS_NUM_PPN": "auto"}, 64, 64),
        (dict.fromkeys(host._SET_BY_DASK, "1"), 1, 64),
        (BY_DASK | {"SLURM_CPUS_PER_TASK": "8"}, 8, 8),
    ],
    ids=str,
)
def test_the_default_threads_are_those_granted(environment, default, usable, monkeypatch):
    monkeypatch.setattr(host.joblib, "cpu_count", lambda: 64)
    monkeypatch.setattr(host.os, "environ", environment)
    monkeypatch.setattr(host, "_AT_IMPORT", dict.fromkeys(host._SET_BY_DASK, ""))
    monkeypatch.setitem(sys.modules, "distributed", sys.modules.get("distributed"))
    counts = [thread_count(n_jobs) for n_jobs in (None, -1, -2, 100)]
    assert counts == [default, usable, usable - 1, 100]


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
def test_the_memory_limit_is_the_lowest_on_the_cgroups_path(own, files, tmp_path, monkeypatch):
    for name, content in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(host, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(host, "_CGROUPS", tmp_path)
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
