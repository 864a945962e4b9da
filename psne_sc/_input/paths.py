"""Read the trials along which paths are drawn, and tell of numbers that several trials share."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array, combined_codes
from .._report import warn
from . import arguments, sections
from .columns import obs_column, obs_columns

_UNEVEN = 0.05  # A step that differs from the usual one by more is not to the next bin.


def joint_groups(adata: AnnData, argument: str, keys: Any) -> tuple[Array, pd.Index]:
    """Return a code for each combination of one or more columns (-1: missing), and their names."""
    names = arguments.column_names(argument, keys)
    each = [pd.factorize(obs_column(adata, argument, name), sort=True) for name in names]
    if len(each) == 1:
        return each[0]
    table = np.column_stack([codes for codes, _ in each])
    is_known, codes = (table >= 0).all(axis=1), np.full(len(table), -1)
    if is_known.any():
        codes[is_known] = combined_codes(table[is_known])
    first = table[is_known][np.unique(codes[is_known], return_index=True)[1]]
    values = (kinds[column].astype(str) for (_, kinds), column in zip(each, first.T, strict=True))
    return codes, pd.Index([", ".join(parts) for parts in zip(*values, strict=True)])


def warn_of_joined_trials(adata: AnnData, keys: Any, trials: list[Array], times: Array) -> None:
    """Warn if `trials`, each one's rows in time order, seem numbered anew in each session."""
    names = arguments.column_names("paths", keys)
    if session := _session_column(adata, trials, times):
        warn(
            f"The trials of {names} seem to be numbered anew in each `obs[{session!r}]`, so a path "
            f"joins several. Pass `paths={[session, *names]}`."
        )
    elif _enclose_others(trials, times):
        warn(
            f"Some trials of {names} pause while whole others pass, as if they were numbered anew "
            "in each session. A path then joins several. Pass a list of columns that tells them "
            f"apart, as in `paths={['session', *names]}`."
        )


def _session_column(adata: AnnData, trials: list[Array], times: Array) -> str | None:
    """Return a column at whose changes within a trial the time jumps. At an epoch's, it goes on."""
    rows = np.concatenate(trials)
    trial = np.repeat(np.arange(len(trials)), [len(some) for some in trials])
    steps, goes_on = np.diff(times[rows]), np.diff(trial) == 0
    for name, codes in sections.groupings(obs_columns(adata)).items():
        changes = goes_on & (np.diff(codes[rows]) != 0)
        if not changes.any() or not sections.seems_to_name_sections(name, codes):
            continue
        order = np.lexsort((codes[rows], trial))
        own = np.diff(times[rows[order]])[goes_on & (np.diff(codes[rows[order]]) == 0)]
        if not len(own):
            continue
        low, high = np.quantile(own, [0.05, 0.95]) * [1 - _UNEVEN, 1 + _UNEVEN]
        if np.mean((steps[changes] < low) | (steps[changes] > high)) > 0.5:
            return name
    return None


def _enclose_others(trials: list[Array], times: Array) -> bool:
    """Whether a trial pauses for most of its time, and meanwhile another begins and ends."""
    edges = []
    for own in (times[rows] for rows in trials if len(rows) > 2):
        before, after = own[np.diff(own).argmax() :][:2]
        is_pause = after - before > np.ptp(own) / 2
        edges.append((own[0], before, after) if is_pause else (own[0], own[-1], own[-1]))
    starts, stops, resumptions = np.reshape(sorted(edges), (-1, 3)).T
    following = np.searchsorted(starts, stops, "right")
    return bool(np.any(np.append(stops, np.inf)[following] < resumptions))
