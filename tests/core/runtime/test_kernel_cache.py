"""A small package of kernels is installed, upgraded and imported anew, as by a later process."""

import errno
import sys
from importlib import import_module, invalidate_caches

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

KERNELS = """
from psne_sc._core.runtime.compiled import kernel
from . import other
from .other import SCALE, helper

@kernel
def result(x):
    return SCALE * helper(x) + other.TABLE[0]
"""
OTHER = """
import numpy as np
from psne_sc._core.runtime.compiled import inlined
SCALE, SHIFT, TABLE, UNREAD = 2, 10, np.array([100]), 0

@inlined
def helper(x):
    return x + SHIFT * 1
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Return a function that edits the other file, and gives the kernel as a new process would."""
    folder = tmp_path / "toy"
    folder.mkdir()
    (folder / "kernels.py").write_text(KERNELS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def installed(old="", new=""):
        (folder / "other.py").write_text(OTHER.replace(old, new))
        invalidate_caches()
        forget()
        return import_module("toy.kernels").result

    def forget():
        for name in ("toy", "toy.kernels", "toy.other"):
            sys.modules.pop(name, None)

    yield installed
    forget()


def test_a_kernel_is_compiled_anew_only_if_what_it_reads_has_changed(install):
    assert install()(1) == 122
    for old, new, expected, is_cached in [
        ("]), 0", "]), 5", 122, True),
        ("= 2,", "= 3,", 133, False),
        (" 10,", " 20,", 142, False),
        ("[100]", "[200]", 222, False),
        ("* 1", "* 3", 162, False),
    ]:
        kernel = install(old, new)
        assert (kernel(1), bool(kernel.stats.cache_hits)) == (expected, is_cached)


def test_a_full_disk_neither_stops_a_call_nor_leaves_stale_code(install, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    assert install()(1) == 122
    next(tmp_path.rglob("*.nbi")).unlink()  # As after an upgrade: the old code's file is left.
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full)
        assert install("= 2,", "= 3,")(1) == 133
    assert install("= 2,", "= 3,")(1) == 133


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_is_replaced(install, tmp_path, pattern):
    install()(1)
    next(tmp_path.rglob(pattern)).write_bytes(b"")
    assert install()(1) == 122
    kernel = install()
    assert kernel(1) == 122 and kernel.stats.cache_hits
