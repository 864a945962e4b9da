"""Very large maps, with the number of landmarks lowered to make them small."""

import numpy as np
import pytest
from helpers import apart, clumping, clustered, embed, purity, recording
from scipy import sparse
from scipy.spatial.distance import cdist, pdist

import psne_sc
from psne_sc._core.layout import landmarks
from psne_sc._input.checks import limits
from psne_sc._input.sources import as_source


@pytest.fixture(autouse=True)
def _few_landmarks(monkeypatch):
    monkeypatch.setattr(landmarks, "MOST_LANDMARKS", 1200)
    monkeypatch.setattr("psne_sc._core.landmarks.MOST_EXACT_SEARCH", 500)
    monkeypatch.setattr(landmarks, "_CENTRES", 8)
    monkeypatch.setattr(landmarks, "PIECE", 2000)


def test_all_samples_are_placed_and_a_rare_type_stands_apart():
    labels = np.where(np.arange(8000) < 24, 3, np.arange(8000) % 3)
    adata = psne_sc.tl.psne(clustered(8000, types=4, labels=labels), copy=True)
    points, is_rare = adata.obsm["X_psne"], labels == 3
    assert purity(points, labels) > 0.995
    assert cdist(points[is_rare], points[~is_rare]).min() > pdist(points[is_rare]).mean()
    np.testing.assert_array_equal(embed(adata, n_jobs=1), points)
    new = psne_sc.tl.ingest(adata[:5000], adata, obs="label", copy=True)
    assert new.obs["label"].equals(adata.obs["label"][:5000])
    assert 0.3 < new.obs["psne_novelty"].mean() < 0.6


class Cloud:
    """Points whose last axis is that of a rare type."""

    def __init__(self, values):
        self.values = values

    def __len__(self):
        return len(self.values)

    def __getitem__(self, rows):
        return Cloud(self.values[rows])

    def points(self, with_rare=True):
        return self.values if with_rare else self.values[:, :-1]


def test_landmarks_favour_a_rare_type_and_not_the_rim_of_a_cloud(monkeypatch, workers):
    monkeypatch.setattr(landmarks, "_CENTRES", 128)  # The type then catches one.
    monkeypatch.setattr(landmarks, "MOST_LANDMARKS", 4000)
    rng = np.random.default_rng(0)
    values = rng.standard_normal((40_000, 5), np.float32) * np.float32([1, 1, 1, 1, 0])
    values[:100] = [0, 0, 0, 0, 5] + 0.1 * values[:100]
    rows = landmarks.landmark_rows(Cloud(values), rng, as_source(values), workers)
    radii = np.linalg.norm(values[:, :4], axis=1)
    assert np.sum(rows < 100) > 40  # Chance gives 10.
    assert np.mean(radii[rows] > np.quantile(radii, 0.9)) < 0.125


@pytest.mark.filterwarnings("ignore:.*have no counts")
@pytest.mark.parametrize("depth", [3, 400])
def test_noise_stays_even(depth):
    points = embed(clustered(8000, genes=40, types=1, depth=depth))
    assert apart(points) < 0.07
    assert clumping(points) < 1.5


def test_options_that_go_by_sample():
    adata = recording(3000)
    start = np.random.default_rng(0).normal(size=(3000, 3))
    points = embed(adata, smooth_over="time", init_pos=start, n_components=3)
    assert purity(points, np.cos(adata.obs["angle"]) > 0) > 0.85


def test_only_memory_limits_the_size(monkeypatch, no_work):
    monkeypatch.setattr(limits, "memory_limit", lambda: 12 * 2**30)
    limits.refuse_beyond_memory(10_000_000, 50, has_batches=True)
    with pytest.raises(MemoryError, match=r"need about 51\.2 GiB .* may use 12\.0 GiB"):
        limits.refuse_beyond_memory(100_000_000, 50, has_batches=False)
    monkeypatch.setattr(limits, "memory_limit", lambda: 2**20)
    with pytest.raises(MemoryError, match="9,000 samples need"):
        psne_sc.PSNE().fit(sparse.eye(9000, format="csr"))
