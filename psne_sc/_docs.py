"""The descriptions of the parameters that several public functions share."""

from collections.abc import Callable
from inspect import cleandoc
from typing import TypeVar

Documented = TypeVar("Documented", bound=Callable[..., object])

_PARAMETERS = {
    "counts": """
        layer
            The layer that holds raw counts. By default they are read from ``adata.X``.
        use_raw
            Read the counts from ``adata.raw``.
        """,
    "mask_var": """
        mask_var
            The genes to use: the name of a boolean column of ``var``, a boolean array, or None for
            all. Left out, it is ``var["highly_variable"]`` if that exists.
        """,
    "model": """
        n_top_genes
            How many genes the rate model takes, by Poisson deviance. Default: 2,000.
        n_factors
            The rank of the rate model. By default it is chosen from the data, up to 50.
        """,
    "samples": """
        size_factors
            Each sample's depth in the rate model: ``"totals"`` (the default), the name of a column
            of ``obs``, or False for none. Turn it off where the total is signal, as it can be for
            spikes.
        batch_key
            A column of ``obs`` whose effects are taken out of the fitted rates.
        """,
    "layout": """
        flavor
            What is compared, and how. ``"fitted"``: rates from a low-rank Poisson model.
            ``"counts"``: the counts themselves. ``"paper"``: the counts, with the paper's dense
            affinities and optimiser. Options that are None take the flavor's default, and one
            that does not apply to the flavor is an error.
        n_components
            The map's dimensions.
        perplexity
            The effective number of neighbours. Default: 30, or less for few samples.
        sharpness
            The paper's w, for ``"paper"`` only and instead of `perplexity`. Default: 1.
        tightness
            From 0.25 to 4: above 1, clusters are tighter and their gaps wider; below, looser.
            Not for ``"paper"``. Default: 1.
        epsilon
            Added to counts inside the logarithm, for ``"counts"`` and ``"paper"``. Default: 0.01.
        group_lasso
            The paper's gamma: a penalty on each dimension's length, which switches dimensions off.
        learning_rate
            Default: the number of samples, or 100 for ``"paper"``.
        momentum
            One value or a pair, by default (0.5, 0.8). The second holds while clusters separate,
            or from iteration 250 on for ``"paper"``.
        early_exaggeration
            Scales attraction in the first quarter of the iterations (default: 12), or in the first
            100 for ``"paper"`` (default: 1, since the published step has no effect).
        max_iter
            Default: 300, or 500 for ``"paper"``.
        tol
            Stop once the cost changes by less than this in an iteration; 0 never stops early.
            Default: 1e-6, or 1e-8 for ``"paper"``.
        """,
    "check_values": """
        check_values
            Guess from fractional values whether they were log-transformed or normalised, and
            refuse those. Negative, NaN and infinite values are always refused.
        """,
    "random_state": """
        random_state
            The seed. The same seed gives the same bytes, for any `n_jobs`.
        """,
    "running": """
        n_jobs
            The number of threads. Default: the cores that the process may use.
        progress
            Show a progress bar once a run has taken two seconds.
        """,
    "copy": """
        copy
            Return a changed copy, and leave `adata` as it is.
        """,
}


def shared_parameters(function: Documented) -> Documented:
    """Fill in the ``{names}`` in a docstring."""
    if function.__doc__:
        texts = {name: cleandoc(text) for name, text in _PARAMETERS.items()}
        function.__doc__ = cleandoc(function.__doc__).format(**texts)
    return function
