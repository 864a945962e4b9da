"""The cores and the memory that this process may use, on a machine that it may share."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import joblib
import numpy as np

# Dask sets these to 1 for the workers of a local cluster, and leaves them so in the user's process.
_SET_BY_DASK = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# What Slurm, Grid Engine, Torque, PBS and LSF have granted.
_GRANTED = (
    *("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS", "PBS_NUM_PPN", "NCPUS"),
    "LSB_DJOB_NUMPROC",
)
# A limit on BLAS alone is not among these: it is set to leave the cores to threads such as ours.
_PREFERRED = ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "NUMBA_NUM_THREADS", "PYTHON_CPU_COUNT")
_AT_IMPORT = {name: os.environ.get(name, "") for name in _SET_BY_DASK}
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """The fewest that the processor's affinity, a container and a job scheduler allow."""
    return _least(joblib.cpu_count(), (os.environ.get(name, "") for name in _GRANTED))


def default_threads() -> int:
    """The usable cores, or fewer if the environment asks OpenMP or numba for fewer."""
    settings = dict(os.environ)
    has_dask_cluster = "distributed" in sys.modules and "MALLOC_TRIM_THRESHOLD_" in settings
    if has_dask_cluster and all(settings.get(name) == "1" for name in _SET_BY_DASK):
        settings |= _AT_IMPORT
    return _least(usable_cores(), (settings.get(name, "") for name in _PREFERRED))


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
    for path in _cgroup_memory_files():
        with suppress(OSError, ValueError):  # Not there, or "max".
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _cgroup_memory_files() -> Iterator[Path]:
    """Yield the limits of this process's cgroup and of its ancestors, in versions 2 and 1.

    A container may see its own cgroup as the root, whatever path the process is told.
    """
    paths: dict[str, str] = {}
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            paths |= dict.fromkeys(controllers.split(","), path)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = PurePosixPath(paths.get(controller, "").lstrip("/"))
        yield from (_CGROUPS / controller / group / name for group in (own, *own.parents))
