import numpy as np
import pytest

DIMENSIONS = 16


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def clouds():
    """Draw types of unit noise. A batch's effect is shared in part, and in part each type's own."""
    fixed = np.random.default_rng(1)
    centres = 3 * fixed.normal(size=(12, DIMENSIONS))
    shared = fixed.normal(size=(100, 1, DIMENSIONS))
    effects = shared + 0.3 * fixed.normal(size=(100, 12, DIMENSIONS))

    def draw(labels, batches=0, strength=0.0, noise=1.0):
        points = centres[labels] + strength * effects[batches, labels]
        return (points + noise * fixed.normal(size=points.shape)).astype(np.float32)

    return draw
