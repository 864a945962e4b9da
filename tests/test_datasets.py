import numpy as np
import pytest
import scanpy as sc

from psne_sc import datasets


@pytest.mark.parametrize(
    ("make", "shape", "n_groups", "low", "high", "zeros"),
    [
        (datasets.angular, (60, 40), 3, 1, 9, 0.18),
        (datasets.sparse_sequential, (120, 30), 4, 0.1, 2.6, 0.70),
    ],
)
def test_simulations_follow_the_appendix(make, shape, n_groups, low, high, zeros):
    adata = make()
    rates = adata.layers["rates"]
    assert adata.shape == pytest.approx(shape, abs=2)
    assert adata.obs["label"].nunique() == n_groups
    assert (rates.min(), rates.max()) == pytest.approx((low, high), rel=0.03)
    assert (adata.X == 0).mean() == pytest.approx(zeros, abs=0.04)
    np.testing.assert_array_equal(make(rng=42).X, adata.X)
    assert not np.array_equal(make(rng=np.random.default_rng(1)).X, adata.X)
    with pytest.raises(TypeError, match="not both"):
        make(rng=1, random_state=42)
    sparser = make(rate_scale=0.2)
    np.testing.assert_allclose(
        sparser.layers["rates"], 0.2 * adata[sparser.obs_names].layers["rates"]
    )
    assert sparser.X.any(axis=1).all()


@pytest.mark.filterwarnings("ignore")  # Scanpy's file is in an old format.
def test_pbmc_counts_give_back_scanpys_values():
    adata, shipped = datasets.pbmc(), sc.datasets.pbmc68k_reduced()
    assert adata.X.dtype.kind == "i"
    logged = np.log1p(1e4 * adata.X.toarray() / shipped.obs["n_counts"].to_numpy()[:, None])
    np.testing.assert_allclose(logged, shipped.raw.X.toarray(), atol=0.01)
