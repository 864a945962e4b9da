import numpy as np
import pytest

from psne_sc._core.panels import Panels


@pytest.mark.parametrize("n_rows", [1, 16, 257, 2000])
def test_products_match_numpys(n_rows):
    rng = np.random.default_rng(0)
    matrix, coefficients = rng.random((n_rows, 7), np.float32), rng.random((5, 7), np.float32)
    panels = Panels(matrix)
    expanded, block = panels.expand(coefficients), rng.random((5, panels.length), np.float32)
    np.testing.assert_allclose(expanded[:, :n_rows], coefficients @ matrix.T, rtol=1e-5)
    assert not expanded[:, n_rows:].any()
    np.testing.assert_allclose(panels.reduce(block), block[:, :n_rows] @ matrix, rtol=1e-5)
