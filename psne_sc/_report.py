"""Warnings and messages to the user."""

import inspect
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from ._core.fitted import FittedRates
from ._core.layout.descent import Layout
from ._core.options import LayoutOptions
from ._core.transfer.overlap import LEAST_OVERLAP

WARNING, INFO, HINT = 1, 2, 3  # scanpy's levels of verbosity.
_subject = ContextVar("subject", default="")


def verbosity() -> int:
    scanpy = sys.modules.get("scanpy")
    return int(scanpy.settings.verbosity) if hasattr(scanpy, "settings") and scanpy else WARNING


def say(message: str, level: int = INFO) -> None:
    """Print a message if `scanpy.settings.verbosity` asks for it."""
    if verbosity() >= level:
        print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    """Warn of a problem with the data, at the line that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("psne_sc.", "sklearn.utils")):
        frame, level = frame.f_back, level + 1
    warnings.warn(_subject.get() + message, UserWarning, stacklevel=level)


@contextmanager
def about(modality: str, has_weights: bool = False) -> Iterator[None]:
    """Name the modality, if it has a name, in every warning and refusal.

    A refusal also tells how to leave it out, if the call `has_weights`.
    """
    subject = f"Modality {modality!r}: " * bool(modality)
    token = _subject.set(subject)
    try:
        yield
    except ValueError as error:
        if modality:
            way_out = f" To leave the modality out, pass `modality_weights={{{modality!r}: 0}}`."
            error.args = (f"{subject}{error}{way_out * has_weights}",)
        raise
    finally:
        _subject.reset(token)


def report_fit(rates: FittedRates, params: Mapping[str, Any]) -> None:
    """Tell of corrections that may have merged types, and of labels that taught nothing."""
    if rates.batch_overlaps is not None:
        names = np.broadcast_to(params["batch_key"], len(rates.batch_overlaps))
        for name in dict.fromkeys(names[rates.batch_overlaps < LEAST_OVERLAP]):
            warn(
                f"The batches of {str(name)!r} seem to share few cell types or none, so correcting "
                "them may have removed biology: different types can have been merged. Compare "
                "with a map made without `batch_key`."
            )
    if rates.covariate_effects is not None:
        names = np.atleast_1d(params["covariates"])
        for name in names[rates.covariate_effects.tells_types.astype(bool)]:
            warn(
                f"The covariate {str(name)!r} tells cell types apart, or other distinct groups: it "
                "differs much between them. Removing its effect can merge them. Unless that is "
                "what you want, leave it out of `covariates`, and compare the two maps."
            )
    if "labels_key" in params and rates.guide is None:
        warn(
            f"The counts part the labels of {params['labels_key']!r} no better than shuffled "
            "ones, so the result is the same as without `labels_key`."
        )


def report_layout(layout: Layout, options: LayoutOptions) -> None:
    """Tell of dimensions that were switched off, and of a run that went wrong."""
    n_active = len(layout.active_dimensions)
    if options.group_lasso and not n_active:
        warn("`group_lasso` switched off every dimension, so the map is noise. Lower it.")
    elif options.group_lasso:
        say(f"    {n_active} of {options.n_components} dimensions are left active")
    elif (
        options.flavor == "paper"
        and layout.costs[-1] > layout.costs[layout.final_phase_start] + 0.01
    ):
        warn("The layout diverged: its cost rose. Lower `learning_rate`.")
