"""The two simulations of Mudrik and Charles (2026), from the formulas in their appendix."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._input.options import arguments
from .._input.options.arguments import AUTO, SEED_42, Default, Rng, Seed


def angular(
    *, rate_scale: float = 1.0, random_state: Seed = SEED_42, rng: Rng | Default = AUTO
) -> AnnData:
    """The paper's angular simulation: 60 trials x 40 neurons, in three arcs of a ring.

    Parameters
    ----------
    rate_scale
        Multiplies the rates, which run from 1 to 9. Less gives sparser counts.
    random_state
        The seed. The draws are not those of the paper's figures.
    rng
        Instead of `random_state`: a NumPy ``Generator`` or ``SeedSequence``, or an integer.

    Returns
    -------
    Counts in ``X``, true rates in ``layers["rates"]``, and in ``obs`` the group (``label``), the
    angle (``t``) and the height (``h``).
    """
    rng = np.random.default_rng(arguments.seed(random_state, rng))
    groups, neurons = np.repeat(np.arange(3), 20), np.arange(40)
    t = 1.5 * np.pi + 2 * np.pi * (groups + rng.random(len(groups))) / 3
    h = rng.uniform(0, 10, len(groups))
    turn = np.abs(t[:, None] - 1.5 * np.pi - 2 * np.pi * (neurons % 20) / 20)
    turn, rise = np.minimum(turn, 2 * np.pi - turn), h[:, None] - 5 * (neurons // 20)
    rates = 1 + 8 * np.exp(-(turn**2) / 2 - rise**2 / 20)
    return _observe(rates, rate_scale, groups, t, h, rng)


def sparse_sequential(
    *, rate_scale: float = 1.0, random_state: Seed = SEED_42, rng: Rng | Default = AUTO
) -> AnnData:
    """The paper's sparse simulation: 120 trials x 30 neurons, in four stretches of a strip.

    As in the paper, trials without a spike are dropped.

    Parameters
    ----------
    rate_scale
        Multiplies the rates, which run from 0.1 to 2.6. Less gives sparser counts.
    random_state
        The seed. The draws are not those of the paper's figures.
    rng
        Instead of `random_state`: a NumPy ``Generator`` or ``SeedSequence``, or an integer.

    Returns
    -------
    Counts in ``X``, true rates in ``layers["rates"]``, and in ``obs`` the group (``label``), the
    place along the strip (``t``) and across it (``h``).
    """
    rng = np.random.default_rng(arguments.seed(random_state, rng))
    groups, neurons = np.repeat(np.arange(4), 30), np.arange(30)
    t = 1.5 + 1.5 * (groups + rng.random(len(groups)))
    h = rng.uniform(0, 5, len(groups))
    along, across = t[:, None] - 1.5 - 6 * (neurons % 25) / 25, h[:, None] - 2.5 * (neurons // 25)
    rates = 0.1 + 2.5 * np.exp(-(along**2 + across**2) / 3)
    return _observe(rates, rate_scale, groups, t, h, rng)


def _observe(
    rates: Array, scale: float, groups: Array, t: Array, h: Array, rng: np.random.Generator
) -> AnnData:
    rates = rates * arguments.number("rate_scale", scale, 0, 1e6, "(]")
    counts = rng.poisson(rates).astype(np.int32)
    trials = pd.DataFrame(
        {"label": pd.Categorical(groups.astype(str)), "t": t, "h": h},
        index=[f"trial{trial}" for trial in range(len(groups))],
    )
    neurons = pd.DataFrame(index=[f"neuron{neuron}" for neuron in range(rates.shape[1])])
    return AnnData(counts, trials, neurons, layers={"rates": rates})[counts.any(axis=1)].copy()
