import signal

import matplotlib
import pytest
import scanpy as sc
from helpers import clustered
from hypothesis import settings
from matplotlib import pyplot as plt

import psne_sc
from psne_sc._core.runtime.threads import Workers

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture
def workers():
    with Workers(2) as running:
        yield running


@pytest.fixture
def adata():
    return clustered()


@pytest.fixture
def mapped(adata):
    psne_sc.tl.psne(adata)
    return adata


@pytest.fixture
def no_work(monkeypatch):
    """Fail the test if the counts are read."""
    monkeypatch.setattr("psne_sc._input.checks.counts.survey", lambda *_: pytest.fail("work began"))


@pytest.fixture
def scanpy_settings():
    verbosity, figdir = sc.settings.verbosity, sc.settings.figdir
    yield sc.settings
    sc.settings.verbosity, sc.settings.figdir = verbosity, figdir


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def hears_ctrl_c():
    """A shell's background job starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
