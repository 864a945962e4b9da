import numpy as np
import pytest

from psne_sc._core.runtime.tiled import TiledMatrix


@pytest.mark.parametrize("n_columns", [1, 7, 16, 20, 33, 70, 100])
@pytest.mark.parametrize("n_rows", [1, 16, 257, 2000])
def test_products_match_numpys(n_rows, n_columns):
    rng = np.random.default_rng(0)
    matrix, coefficients = (rng.random((n, n_columns), np.float32) for n in (n_rows, 13))
    tiled = TiledMatrix(matrix)
    expanded, block = tiled.expand(coefficients), rng.random((5, tiled.length), np.float32)
    np.testing.assert_allclose(expanded[:, :n_rows], coefficients @ matrix.T, rtol=1e-5)
    assert not expanded[:, n_rows:].any()
    np.testing.assert_allclose(tiled.reduce(block), block[:, :n_rows] @ matrix, rtol=1e-5)


@pytest.mark.parametrize("height", [1, 7, 8, 9, 64, 100])
def test_a_row_has_the_same_bytes_at_any_place_in_any_block(height):
    rng = np.random.default_rng(0)
    tiled = TiledMatrix(rng.normal(size=(300, 34)))
    for product, width in ((tiled.expand, 34), (tiled.reduce, tiled.length)):
        rows = rng.standard_normal((height, width), np.float32)
        alone = [product(row[None])[0] for row in rows]
        np.testing.assert_array_equal(product(rows), alone)


@pytest.mark.parametrize("height", [0, 1, 5, 8, 11])
def test_nothing_is_written_beyond_the_block(height):
    memory = np.full((height + 16, 32), -1, np.float32)
    TiledMatrix(np.ones((32, 3))).expand(np.ones((height, 3)), memory[8:-8])
    assert memory.tolist() == [[-1] * 32] * 8 + [[3] * 32] * height + [[-1] * 32] * 8


def test_shapes_that_do_not_fit_are_refused():
    tiled, block = TiledMatrix(np.ones((32, 3))), np.zeros((4, 64), np.float32)
    for width, out in ((4, None), (3, block), (3, block[:, :32])):
        with pytest.raises(ValueError, match="Cannot multiply"):
            tiled.expand(np.ones((4, width)), out)
