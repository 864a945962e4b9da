import pickle

import numpy as np
import pytest
from helpers import clustered, embed, purity
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from psne_sc import PSNE


def test_scikit_learns_conventions(adata):
    model = clone(PSNE(n_components=3)).set_params(perplexity=10)
    with pytest.raises(NotFittedError):
        model.transform(adata.X)
    assert model.fit(adata.X) is model
    assert model.get_feature_names_out().tolist() == ["psne0", "psne1", "psne2"]
    assert (model.n_features_in_, model.params_["perplexity"]) == (120, 10)
    restored = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(restored.transform(adata.X[:9]), model.transform(adata.X[:9]))


def test_in_a_pipeline(adata):
    counts, labels = adata.to_df(), adata.obs["label"]
    pipeline = make_pipeline(PSNE(), KNeighborsClassifier()).set_output(transform="pandas")
    assert pipeline.fit(counts[:180], labels[:180]).score(counts[180:], labels[180:]) == 1


def test_batches_and_size_factors_as_arrays():
    adata = clustered()
    adata.obs["size"], adata.obs["batch"] = np.linspace(1, 1.2, 240), list("ab") * 120
    model = PSNE(size_factors=adata.obs["size"].to_numpy())
    points = model.fit_transform(adata.X, batches=list("ab") * 120)
    np.testing.assert_array_equal(points, embed(adata, size_factors="size", batch_key="batch"))
    with pytest.raises(ValueError, match="Pass `size_factors`"):
        model.transform(adata.X)
    assert purity(model.transform(adata.X, size_factors=adata.obs["size"]), adata.obs["label"]) == 1
