import gzip
import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import clustered, embed, purity
from packaging.version import Version
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_validate
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from psne_sc import PSNE

_PLACED = "`transform` places samples among their neighbours, near but not on their fitted places."
_WORDED = "The input is refused with a ValueError, in other words than scikit-learn's."
EXCEPTIONS = {
    "check_transformer_general": _PLACED,
    "check_transformer_data_not_an_array": _PLACED,
    "check_complex_data": _WORDED,
    "check_dtype_object": _WORDED,
    "check_fit2d_predict1d": _WORDED,
}


@pytest.mark.filterwarnings("ignore::UserWarning")  # The checks' data are not counts.
def test_scikit_learns_estimator_checks():
    model = PSNE(max_iter=2, n_jobs=1, progress=False)
    results = check_estimator(model, expected_failed_checks=EXCEPTIONS, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) >= 35


@pytest.mark.parametrize("fitted_on", ["pandas", "polars"])
def test_any_table_is_read_by_its_columns_names(adata, fitted_on):
    polars = pytest.importorskip("polars")
    frame = adata.to_df()
    table = polars.DataFrame({name: frame[name].to_numpy() for name in frame})
    model = PSNE(max_iter=5).fit(frame if fitted_on == "pandas" else table)
    assert model.feature_names_in_.tolist() == table.columns
    expected = model.transform(adata.X)
    np.testing.assert_array_equal(model.transform(table.select(table.columns[::-1])), expected)
    np.testing.assert_array_equal(model.transform(frame.iloc[:, ::-1]), expected)
    assert not hasattr(model.fit(adata.X), "feature_names_in_")


def test_numbered_columns_of_another_table_are_refused(adata):
    counts = adata.X.toarray()
    model = PSNE(max_iter=1).fit(pd.DataFrame(counts))
    with pytest.raises(ValueError, match="numbered, not named"):
        model.transform(pd.DataFrame(counts[:, 10:]))


def test_scikit_learns_conventions(adata):
    model = clone(PSNE(n_components=3, max_iter=2)).set_params(perplexity=10)
    with pytest.raises(NotFittedError):
        model.transform(adata.X)
    assert model.fit(adata.X) is model
    assert model.get_feature_names_out().tolist() == ["psne0", "psne1", "psne2"]
    assert (model.n_features_in_, model.params_["perplexity"]) == (120, 10)
    restored = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(restored.transform(adata.X[:9]), model.transform(adata.X[:9]))


def test_size_factors_are_routed_through_a_pipeline_and_its_folds(adata):
    counts, labels = adata.to_df(), adata.obs["label"]
    sizes = counts.sum(axis=1).to_numpy()
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(PSNE(max_iter=50), KNeighborsClassifier())
        pipeline.set_output(transform="pandas")
        pipeline.fit(counts[:120], labels[:120], size_factors=sizes[:120])
        assert pipeline[0].params_["size_factors"] == "array"
        assert pipeline.score(counts[120:], labels[120:], size_factors=sizes[120:]) == 1
        # Before 1.8, scikit-learn's scorer hands no metadata to a pipeline.
        if Version(sklearn.__version__) >= Version("1.8"):
            folds = cross_validate(pipeline, counts, labels, cv=2, params={"size_factors": sizes})
            assert folds["test_score"].tolist() == [1, 1]
    with pytest.raises(ValueError, match="To cross-validate, pass them to `fit`"):
        PSNE(size_factors=sizes).fit(counts[:100])


def test_batches_and_size_factors_as_arrays():
    adata = clustered()
    adata.obs["size"], adata.obs["batch"] = np.linspace(1, 1.2, 240), list("ab") * 120
    sizes, batches = adata.obs["size"].to_numpy(), list("ab") * 120
    expected = embed(adata, size_factors="size", batch_key="batch", max_iter=50)
    for model, given in ((PSNE(size_factors=sizes), None), (PSNE(), sizes)):
        model.set_params(max_iter=50)
        points = model.fit_transform(adata.X, size_factors=given, batches=batches)
        np.testing.assert_array_equal(points, expected)
    with pytest.raises(ValueError, match="Pass `size_factors`"):
        model.transform(adata.X)
    assert purity(model.transform(adata.X, size_factors=adata.obs["size"]), adata.obs["label"]) == 1


def test_transform_warns_of_a_new_type_as_ingest_does(adata):
    is_new = (adata.obs["label"] == "t2").to_numpy()
    model = PSNE(max_iter=1).fit(adata.X[~is_new])
    with pytest.warns(UserWarning, match="look new to the reference, so"):
        model.transform(adata.X[is_new])


class OnlyArrays(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.startswith(("numpy", "builtins")) or name == "PSNE", (module, name)
        return super().find_class(module, name)


@pytest.mark.filterwarnings("ignore:.*look new to the reference")
@pytest.mark.parametrize("version", [2, 3, 4])
def test_pickles_of_all_releases_place_cells_as_they_did(version):
    """With batches, covariates and a rare type; smoothed; and of the counts themselves."""
    path = Path(__file__).parent / "data" / f"estimators_format{version}.pkl.gz"
    cases = pickle.loads(gzip.decompress(path.read_bytes()))
    assert clone(cases.pop("unfitted")["estimator"]).n_components == 3
    assert cases["corrected"]["estimator"].params_["n_rare_types"] == 1
    for case in cases.values():
        model = case["estimator"]
        found = model.transform(case["counts"], **case["options"])
        moved = np.linalg.norm(found - case["coordinates"], axis=1)
        assert np.quantile(moved, 0.9) < 0.1 * model.embedding_.std()
        again = OnlyArrays(io.BytesIO(pickle.dumps(model))).load()
        assert np.array_equal(again.transform(case["counts"], **case["options"]), found)
        assert again.get_params().keys() == PSNE().get_params().keys()


def test_a_pickle_of_a_later_release_is_refused(adata):
    state = PSNE(max_iter=1).fit(adata.X).__getstate__()
    state["_reference"]["format_version"] += 1
    with pytest.raises(ValueError, match="Upgrade psne_sc"):
        PSNE().__setstate__(state)
