"""Find the paths that a plot asks for: each trial's, and each condition's mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array, combined_codes
from .._input.checks.sections import groupings, seems_to_name_sections
from .._input.options.arguments import column_names
from .._input.read.samples import SampleTable
from .._report import warn
from ._trajectories import (
    are_joined,
    equal_times,
    in_time_order,
    mean_at_equal_times,
    mean_of_trials,
    trial_times,
)


@dataclass(frozen=True)
class MeanPath:
    """A condition's way through the map, in all of its dimensions."""

    name: str
    rows: Array  # The samples that it is the mean of.
    points: Array


@dataclass(frozen=True)
class Conditions:
    """The samples to average, and how they line up."""

    names: pd.Index
    members: list[Array]  # Each condition's rows, in time order.
    times: Array  # Comparable across trials.
    trial_codes: Array | None

    def mean_paths(self, points: Array, is_shown: Array) -> list[MeanPath]:
        shown = zip(self.names, (rows[is_shown[rows]] for rows in self.members), strict=True)
        return [
            MeanPath(str(name), rows, self._mean(rows, points)) for name, rows in shown if len(rows)
        ]

    def _mean(self, rows: Array, points: Array) -> Array:
        if self.trial_codes is None:
            return mean_at_equal_times(rows, self.times, points)
        return mean_of_trials(in_time_order(rows, self.trial_codes, self.times), self.times, points)


@dataclass(frozen=True)
class Paths:
    """What is to be drawn."""

    points: Array  # The map.
    trials: list[Array]  # Each one's rows, in time order.
    conditions: Conditions | None


def find_paths(
    adata: AnnData,
    basis: str,
    params: Mapping[str, Any],
    paths: str | Sequence[str] | bool | None,
    mean_paths: str | Sequence[str] | None,
    time_key: str | None,
) -> Paths:
    """Read and check the columns. What is not named comes from the map's `params`."""
    points = np.asarray(adata.obsm[basis], np.float64)
    named = column_names(
        "paths", params.get("smooth_within") if isinstance(paths, bool | None) else paths
    )
    trial_key = None if not named else named[0] if len(named) == 1 else named
    trial_codes = _trial_codes(adata, named, params)
    # Samples between trials have no trial, and those joined from elsewhere no place.
    rows = np.flatnonzero((trial_codes >= 0) & np.isfinite(points).all(axis=1))
    if not len(rows):
        raise ValueError(f"No sample on the map has a value in `obs[{trial_key!r}]`.")
    time_key = _time_key(adata, params) if time_key is None else time_key
    times = _times(SampleTable(adata).column("time_key", time_key), rows)
    trials = in_time_order(rows, trial_codes, times)
    if paths or trial_key is not None:
        _require_one_sample_at_a_time(trials, times, time_key, trial_key)
    if named and are_joined(trials, trial_codes, times):
        session = _session_column(adata, rows, trial_codes, times)
        warn(
            f"The values of `obs[{trial_key!r}]` come back after other trials, so each path may "
            "join several. If trials are numbered anew in each session, name both columns, as in "
            f"`paths={[session or 'session', *named]}`."
        )

    conditions = None
    if mean_paths is not None:
        codes, names = pd.factorize(
            SampleTable(adata).combined("mean_paths", mean_paths), sort=True
        )
        times, rows = trial_times(trials, times), rows[codes[rows] >= 0]
        members = in_time_order(rows, codes, times)
        if trial_key is None:
            _require_shared_times(members, times, time_key)
        known_trials = None if trial_key is None else trial_codes
        conditions = Conditions(names[np.unique(codes[rows])], members, times, known_trials)
    return Paths(points, trials if paths else [], conditions)


def _trial_codes(adata: AnnData, named: list[str], params: Mapping[str, Any]) -> Array:
    """Number the trials, and give -1 to samples without one. No trial spans the map's batches."""
    batches = [key for key in column_names("", params.get("batch_key")) if key in adata.obs.columns]
    columns = [
        pd.factorize(SampleTable(adata).column("paths", key))[0] for key in (*named, *batches)
    ]
    codes = np.column_stack([np.zeros(adata.n_obs, int), *columns])
    return np.where((codes < 0).any(axis=1), -1, combined_codes(codes + 1))


def _session_column(adata: AnnData, rows: Array, trial_codes: Array, times: Array) -> str | None:
    """Return the column that parts the joined trials and changes least, by row or in time."""
    found = groupings(SampleTable(adata).columns()).items()
    candidates = {name: codes for name, codes in found if seems_to_name_sections(name, codes)}
    orders = rows, rows[np.argsort(times[rows], kind="stable")]

    def n_changes(name: str) -> int:
        return min(int(np.count_nonzero(np.diff(candidates[name][order]))) for order in orders)

    for name in sorted(candidates, key=n_changes):
        codes = combined_codes(np.column_stack([trial_codes + 1, candidates[name]]))
        if not are_joined(in_time_order(rows, codes, times), codes, times):
            return name
    return None


def _time_key(adata: AnnData, params: Mapping[str, Any]) -> str:
    over = column_names("smooth_over", params.get("smooth_over"))
    if len(over) == 1 and over[0] in adata.obs.columns:
        return str(over[0])
    raise ValueError(
        "Paths need the samples' order, and this map was not smoothed over a column of `obs`. "
        "Name the column that holds the times, as in `time_key='start_time'`."
    )


def _times(column: pd.Series, rows: Array) -> Array:
    """Return the times of `rows` from the earliest, so that a large offset costs no precision."""
    used = column.iloc[rows]
    if isinstance(used.dtype, pd.CategoricalDtype):
        used = (
            used.cat.codes.where(used.notna()) if used.cat.ordered else pd.Series(used.to_numpy())
        )
    if used.dtype.kind not in "iufmM":
        raise ValueError(
            f"Paths are ordered by `obs[{column.name!r}]`, which must hold numbers, times or "
            f"ordered categories, not {column.dtype}. Name another column with `time_key`."
        )
    since = used - used.min()
    since = since.dt.total_seconds() if since.dtype.kind == "m" else since
    times = np.full(len(column), np.nan)
    times[rows] = since.to_numpy(np.float64, na_value=np.nan)
    if n_missing := np.count_nonzero(~np.isfinite(times[rows])):
        raise ValueError(
            f"`obs[{column.name!r}]` is missing or infinite for {n_missing} samples, so they have "
            "no place on a path. Fill it in, or filter those samples out."
        )
    return times


def _require_one_sample_at_a_time(
    trials: list[Array], times: Array, time_key: str, trial_key: Any
) -> None:
    if any((np.diff(times[rows]) == 0).any() for rows in trials):
        within = "" if trial_key is None else f" within a group of `obs[{trial_key!r}]`"
        raise ValueError(
            f"Times in `obs[{time_key!r}]` repeat{within}, so a path would jump between trials. "
            "Give `paths` a column with a value of its own for every trial, or a list of columns, "
            "such as session and trial."
        )


def _require_shared_times(conditions: list[Array], times: Array, time_key: str) -> None:
    if all(len(equal_times(rows, times)) == len(rows) for rows in conditions):
        raise ValueError(
            f"No condition has two samples at one time of `obs[{time_key!r}]`, so there is "
            "nothing to average. Name the trials' column with `paths`, or give `time_key` a "
            "column of times within the trial."
        )
