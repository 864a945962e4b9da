"""p-SNE without AnnData."""

from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ._analysis import pickles
from ._analysis.fit import analysed
from ._analysis.reference import MappedModality, Reference, report_arrivals
from ._core.arrays import Array
from ._docs import shared_parameters
from ._input.checks.covariates import by_name
from ._input.options.arguments import AUTO, SEED_0, Rng, Seed
from ._input.options.resolved import resolve_map
from ._input.read.containers import require_matrix
from ._input.read.matrix import of_array
from ._input.read.names import column_names, in_order, row_names
from ._input.selection import ONLY
from ._running import running

_PER_SAMPLE = ("size_factors", "covariates", "smooth_over", "smooth_within")
_ROUTING = "A pipeline does so after `sklearn.set_config(enable_metadata_routing=True)`."


@shared_parameters
class PSNE(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """p-SNE as a scikit-learn estimator, for raw counts as samples x features.

    It gives the same map as :func:`psne_sc.tl.psne`.

    Parameters
    ----------
    init_pos
        The start: ``"pca"`` (the default), ``"random"`` (the default for ``"paper"``) or an array.
    size_factors
        Each sample's depth in the rate model: ``"totals"``, an array, or False. ``"auto"`` is
        ``"totals"`` for the fitted flavor, and none for the others. For cross-validation, pass
        an array to `fit` instead.
    rng
        A NumPy ``Generator`` or ``SeedSequence``, an integer, or None for a new seed. It takes the
        place of `random_state`, which must then be left at 0.

    Attributes
    ----------
    embedding_
        The map, as samples x `n_components`.
    cost_history_
        The Hellinger cost at each iteration.
    n_iter_
        The number of iterations.
    active_dimensions_
        The dimensions that `group_lasso` left on.
    params_
        The options as they were resolved.
    n_features_in_, feature_names_in_
        The number of features, and their names if `X` was a table with text for names.
    """

    # With metadata routing on, a pipeline hands these over without `set_fit_request`.
    __metadata_request__transform = dict.fromkeys(_PER_SAMPLE, True)
    __metadata_request__fit = dict.fromkeys((*_PER_SAMPLE, "batches"), True)

    def __init__(
        self,
        *,
        flavor: Literal["fitted", "counts", "paper"] = "fitted",
        n_components: int = 2,
        perplexity: float | None = None,
        sharpness: float | None = None,
        tightness: float | None = None,
        epsilon: float | None = None,
        group_lasso: float = 0.0,
        learning_rate: float | None = None,
        momentum: float | tuple[float, float] | None = None,
        early_exaggeration: float | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        init_pos: str | ArrayLike | None = None,
        n_top_genes: int | None = None,
        n_factors: int | None = None,
        size_factors: str | ArrayLike | bool | None = "auto",
        smooth_width: float | None = None,
        check_values: bool = True,
        random_state: Seed = 0,
        rng: Rng | Literal["auto"] = "auto",
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> None:
        self.flavor = flavor
        self.n_components = n_components
        self.perplexity = perplexity
        self.sharpness = sharpness
        self.tightness = tightness
        self.epsilon = epsilon
        self.group_lasso = group_lasso
        self.learning_rate = learning_rate
        self.momentum = momentum
        self.early_exaggeration = early_exaggeration
        self.max_iter = max_iter
        self.tol = tol
        self.init_pos = init_pos
        self.n_top_genes = n_top_genes
        self.n_factors = n_factors
        self.size_factors = size_factors
        self.smooth_width = smooth_width
        self.check_values = check_values
        self.random_state = random_state
        self.rng = rng
        self.n_jobs = n_jobs
        self.progress = progress

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        size_factors: ArrayLike | None = None,
        batches: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        smooth_over: ArrayLike | None = None,
        smooth_within: ArrayLike | None = None,
    ) -> "PSNE":
        """Make the map of `X`. `y` is ignored.

        `size_factors` are a depth for each sample, and take the place of the estimator's own.
        Given here, scikit-learn splits them with `X` in cross-validation. `batches` and
        `smooth_within` are a label for each sample, `covariates` are a number whose effect is left
        out, and `smooth_over` is its time; each may also be several columns. See
        :func:`psne_sc.tl.psne`. If `X` is a pandas DataFrame, any Series or DataFrame given as
        these or as `init_pos` is matched with it by its index.
        """
        sizes = _or_auto(self.size_factors) if size_factors is None else size_factors
        require_matrix(X)
        start = in_order(self.init_pos, row_names(X), "init_pos")
        asked = self.get_params(deep=False)
        asked |= {"batch_key": batches, "init_pos": start, "size_factors": sizes}
        asked |= {"smooth_over": smooth_over, "smooth_within": smooth_within}
        asked["covariates"] = covariates
        asked["rng"] = _or_auto(self.rng)
        if isinstance(self.random_state, int) and self.random_state == 0:
            asked["random_state"] = SEED_0  # A clone cannot tell whether the default was typed.
        selection = of_array(X, asked)
        for option in ("batch_key", "covariates", "smooth_over", "smooth_within"):
            asked[option] = None if asked[option] is None else "array"  # As `params_` has any.
        resolved = resolve_map(asked, selection.n_samples)
        with running("p-SNE", self.n_jobs, self.progress) as workers:
            found = analysed(None, selection, resolved, workers)
            layout, counts = found.laid_out(resolved, workers)

        params, matrix = found.params, selection.parts[ONLY]
        rates = found.rates.parts[ONLY] if found.rates else counts
        only = MappedModality.of(found.genes(ONLY), rates, params, matrix.columns.places)
        epsilon = params.get("epsilon")
        self._reference = Reference({ONLY: only}, {ONLY: 1.0}, layout.coordinates, epsilon)
        self._has_names = column_names(X) is not None
        self._covariate_names = _names(covariates)
        if all(isinstance(name, str) for name in matrix.gene_names):
            self.feature_names_in_ = matrix.gene_names.to_numpy(object, copy=True)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        self._n_features_out = resolved.layout.n_components
        self.n_features_in_ = len(matrix.gene_names)
        self.embedding_ = layout.coordinates
        self.cost_history_ = layout.costs
        self.n_iter_ = len(layout.costs)
        self.active_dimensions_ = layout.active_dimensions
        self.params_ = params
        return self

    def fit_transform(
        self,
        X: Any,
        y: Any = None,
        *,
        size_factors: ArrayLike | None = None,
        batches: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        smooth_over: ArrayLike | None = None,
        smooth_within: ArrayLike | None = None,
    ) -> Array:
        """Make the map of `X` as `fit` does, and return it."""
        self.fit(
            X,
            size_factors=size_factors,
            batches=batches,
            covariates=covariates,
            smooth_over=smooth_over,
            smooth_within=smooth_within,
        )
        return self.embedding_.copy()

    def transform(
        self,
        X: Any,
        *,
        size_factors: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        smooth_over: ArrayLike | None = None,
        smooth_within: ArrayLike | None = None,
    ) -> Array:
        """Place new samples on the map, as :func:`psne_sc.tl.ingest` does.

        Features are matched by name if both matrices are tables, such as pandas or polars
        DataFrames, and else by position. So are the columns of `covariates`.
        `size_factors` are needed if, and only if, the map was made with an array of them, and
        likewise `covariates` and `smooth_over`.
        """
        check_is_fitted(self, "embedding_")
        sizing = self.params_.get("size_factors", False)
        if (sizing == "array") != (size_factors is not None):
            raise ValueError(
                "Pass `size_factors` to `transform` if, and only if, the map was made with an "
                f"array of them. {_ROUTING}"
            )
        for option, given in (("covariates", covariates), ("smooth_over", smooth_over)):
            if (option in self.params_) != (given is not None):
                raise ValueError(
                    f"Pass `{option}` to `transform` if, and only if, the map was made with it. "
                    + _ROUTING
                )
        sizes = sizing if size_factors is None else size_factors
        asked = {"size_factors": sizes, "smooth_over": smooth_over, "smooth_within": smooth_within}
        selection = of_array(X, asked | {"covariates": covariates}, is_query=True)
        matrix, known = selection.parts[ONLY], self._reference.parts[ONLY].genes.names
        if not self.params_.get("smoothed"):
            matrix = replace(matrix, columns=replace(matrix.columns, places=None))
            selection = replace(selection, warnings=())
        if not self._has_names or column_names(X) is None:
            if len(matrix.gene_names) != self.n_features_in_:
                raise ValueError(
                    f"X has {len(matrix.gene_names)} features, but PSNE is expecting "
                    f"{self.n_features_in_} features as input. To match by name, use DataFrames."
                )
            matrix = replace(matrix, gene_names=known)
        if (values := matrix.columns.covariates) is not None:
            values = values[:, by_name(_names(covariates), self._covariate_names)]
            matrix = replace(matrix, columns=replace(matrix.columns, covariates=values))
        selection = replace(selection, parts={ONLY: matrix})
        with running("coordinates on the p-SNE map", self.n_jobs, self.progress) as workers:
            reference = replace(self._reference, coordinates=self.embedding_)
            found = reference.receive(selection, [], False, self.check_values, workers)
        report_arrivals(found)
        return found.placed.coordinates

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_reference" in state:
            state["_reference"] = pickles.packed(self._reference.parts[ONLY])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # What was added since an earlier release pickled it has its default.
        state = {"_covariate_names": None, **vars(PSNE()), **state}
        if "_reference" in state:
            held = (state[name] for name in ("_reference", "params_", "embedding_"))
            state["_reference"] = pickles.unpacked(*held)
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags


def _names(columns: Any) -> list[str] | None:
    """Return the names of a table's columns or of a list of Series, if all are text."""
    names: Any = column_names(columns)
    if isinstance(columns, list | tuple):
        names = [getattr(column, "name", None) for column in columns]
    return list(names) if names is not None and all(isinstance(n, str) for n in names) else None


def _or_auto(value: Any) -> Any:
    """Scikit-learn allows only plain defaults, so a string stands for `AUTO`."""
    return AUTO if isinstance(value, str) and value == AUTO.value else value
