"""The cores and the memory that this process may use, on a machine that it may share."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import joblib
import numpy as np

# A local Dask cluster adds these to its caller's environment, in this order, if they are missing.
_LEFT_BY_DASK = (
    *("MALLOC_TRIM_THRESHOLD_", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"),
    "PYTHONHASHSEED",
)
# What Slurm, Grid Engine, Torque, PBS and LSF have granted.
_GRANTED = (
    *("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS", "PBS_NUM_PPN", "NCPUS"),
    "LSB_DJOB_NUMPROC",
)
# A limit on BLAS alone is not among these: it is set to leave the cores to threads such as ours.
_PREFERRED = ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "NUMBA_NUM_THREADS", "PYTHON_CPU_COUNT")
_OPENMP_SET_BEFORE_DASK = "OMP_NUM_THREADS" in os.environ and "distributed" not in sys.modules
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """The fewest that the processor's affinity, a container and a job scheduler allow."""
    cores = min([joblib.cpu_count(), *_cpu_quotas()])
    return _least(cores, (os.environ.get(name, "") for name in _GRANTED))


def default_threads() -> int:
    """The usable cores, or fewer if the environment asks OpenMP or numba for fewer."""
    settings = dict(os.environ)
    if _dask_has_limited_openmp():
        del settings["OMP_NUM_THREADS"]
    return _least(usable_cores(), (settings.get(name, "") for name in _PREFERRED))


def _dask_has_limited_openmp() -> bool:
    """Whether OpenMP's limit is one that was meant for a cluster's workers, and this is none."""
    names, distributed = list(os.environ), sys.modules.get("distributed")
    if _OPENMP_SET_BEFORE_DASK or distributed is None or not set(_LEFT_BY_DASK) <= set(names):
        return False
    with suppress(ValueError):  # Raised outside a worker's task.
        distributed.get_worker()
        return False
    # The environment keeps the order of adding, so a limit of the user's own comes before Dask's.
    is_added_later = names.index("OMP_NUM_THREADS") > names.index(_LEFT_BY_DASK[0])
    return is_added_later and os.environ["OMP_NUM_THREADS"] == "1"


def _cpu_quotas() -> Iterator[int]:
    """Yield the cores that each cgroup's share of time is worth, rounded up."""
    files = [[group / "cpu.max"] for group in _cgroups("")]
    files += [[group / f"cpu.cfs_{n}_us" for n in ("quota", "period")] for group in _cgroups("cpu")]
    for paths in files:
        with suppress(OSError, ValueError):  # Not there, or "max".
            quota, period = (int(word) for path in paths for word in path.read_text().split())
            if quota > 0 and period > 0:
                yield -(-quota // period)


def _least(most: int, settings: Iterable[str]) -> int:
    limits = [most]
    for text in settings:
        with suppress(ValueError):
            limits.append(int(text.split(",")[0]))  # OpenMP takes one for each level of nesting.
    return int(min(limit for limit in limits if limit > 0))


def memory_limit() -> float:
    """The bytes that the machine, the job or container and the process's own limits allow."""
    limits = [np.inf]
    with suppress(ImportError, AttributeError, ValueError, OSError):  # Windows has neither.
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
        limits.append(resource.getrlimit(resource.RLIMIT_DATA)[0])
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    files = [group / "memory.max" for group in _cgroups("")]
    for path in files + [group / "memory.limit_in_bytes" for group in _cgroups("memory")]:
        with suppress(OSError, ValueError):  # Not there, or "max".
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _cgroups(controller: str) -> list[Path]:
    """Return the folders of this process's cgroup and its ancestors. Version 2's controller is "".

    A container may see its own cgroup as the root, whatever path the process is told.
    """
    mounts, own = {controller}, PurePosixPath()
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                mounts, own = {controller, controllers}, PurePosixPath(path.lstrip("/"))
    return [_CGROUPS / mount / group for mount in mounts for group in (own, *own.parents)]
