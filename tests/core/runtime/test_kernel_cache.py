"""A small package of kernels is installed, upgraded and imported anew, as by a later process."""

import errno
import sys
from importlib import import_module, invalidate_caches

import llvmlite
import numba
import pytest

from psne_sc._core.runtime.kernel_cache import _CheckedFiles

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
    def full(files, name, value):
        if name.endswith(".nbc"):
            raise OSError(errno.EDQUOT, "Disk quota exceeded")
        save(files, name, value)

    save = _CheckedFiles._save_data
    assert install()(1) == 122
    next(tmp_path.rglob("*.nbi")).unlink()  # As after an upgrade: the old code's file is left.
    with monkeypatch.context() as patch:
        patch.setattr(_CheckedFiles, "_save_data", full)
        assert install("= 2,", "= 3,")(1) == 133
    assert install("= 2,", "= 3,")(1) == 133


def with_zeros(content, share):
    start = int(share * len(content))
    return content[:start] + bytes(len(content) // 8) + content[start + len(content) // 8 :]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize(
    "damaged",
    [lambda _: b"", lambda b: b[:-9], lambda b: with_zeros(b, 0.1), lambda b: with_zeros(b, 0.6)],
    ids=["empty", "cut", "early zeros", "late zeros"],
)
def test_a_damaged_file_is_replaced(install, tmp_path, pattern, damaged):
    install()(1)
    path = next(tmp_path.rglob(pattern))
    path.write_bytes(damaged(path.read_bytes()))
    for is_cached in (False, True):
        kernel = install()
        assert (kernel(1), bool(kernel.stats.cache_hits)) == (122, is_cached)


@pytest.mark.parametrize("compiler", [numba, llvmlite])
def test_another_compiler_compiles_anew(install, compiler, monkeypatch):
    install()(1)
    monkeypatch.setattr(compiler, "__version__", compiler.__version__ + ".1")
    kernel = install()
    assert kernel(1) == 122 and not kernel.stats.cache_hits
