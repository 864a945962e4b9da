"""The low-rank rate model, and the projection of samples on it, chunk by chunk.

log mean[i, g] = log size[i] + baseline[g] + <factors[i], loadings[g]>
"""

from dataclasses import MISSING, dataclass, fields
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, CountSource, with_ones
from ..runtime.threads import Workers, blocks
from .regression import Design, solve_block

# A sample takes these runs of steps until it is at rest: its last step gained less than this in
# log likelihood for each factor, which leaves it within a fifth of its posterior deviation.
_STEPS, _TOLERANCE = (3, 3, 6, 15), 0.06


@dataclass(frozen=True)
class RateModel:
    """All that is needed to turn a sample's counts into factors, and factors into rates."""

    genes: Array  # The modelled columns of the counts.
    baseline: Array
    loadings: Array
    loading_variances: Array
    mean_rates: Array  # By modelled gene, at the typical size.
    overdispersion: float
    typical_size: float
    count_scale: float
    shallow_size: float  # A tenth of the samples are smaller, relative to the typical size.
    is_amplified: bool = False  # Whether a molecule gives many counts, as reads do.
    is_tempered: bool = False  # Whether the divergence has ceilings. Older fits are without.

    @property
    def stated(self) -> dict[str, Any]:
        """The fields, without those that have a default and are at it."""
        return {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if field.default is MISSING or getattr(self, field.name) != field.default
        }

    @property
    def information(self) -> Array:
        """Fisher information about each factor in a typical sample."""
        return fisher_weights(self.mean_rates, self.overdispersion) @ self.loadings**2


REQUIRED_FIELDS = [field.name for field in fields(RateModel) if field.default is MISSING]


def fisher_weights(means: Array, overdispersion: float) -> Array:
    """Fisher information about a log mean."""
    return means / (1 + overdispersion * means)


def project(
    counts: CountSource,
    sizes: Array,
    model: RateModel,
    workers: Workers,
    columns: Array | None = None,
    size_variance: float = 0.0,
) -> Array:
    """Return each sample's factors, which depend on no other sample.

    `columns` says where each modelled gene is in `counts`; -1 marks one that was not observed.
    `size_variance` is the doubt about each log size.
    """
    columns = model.genes if columns is None else columns
    seen = columns >= 0
    values, variances = model.loadings[seen], model.loading_variances[seen]
    precision = np.ones(values.shape[1], np.float32)
    if size_variance > 0:
        values, variances = with_ones(values), np.pad(variances, ((0, 0), (0, 1)))
        precision = np.append(precision, np.float32(1 / size_variance))
    noise = model.overdispersion, bool(model.is_amplified)
    design = Design(values, variances, model.baseline[seen], precision, *noise)
    relative_sizes = np.clip(sizes / model.typical_size, 1e-9, 1e15).astype(np.float32)
    task = partial(_project_chunk, design, model.count_scale, model.information)
    parts = counts.only(columns[seen]).map(
        task, relative_sizes, workers=workers, stage="projecting"
    )
    return np.concatenate(parts)


def _project_chunk(
    design: Design, scale: float, information: Array, counts: csr_matrix, sizes: Array
) -> Array:
    counts.data *= scale  # The chunk is our own copy.
    factors = np.zeros((len(sizes), design.values.shape[1]), np.float32)
    log_sizes, moving = np.log(sizes), np.arange(len(sizes))
    for n_steps in _STEPS:
        gains = np.zeros(len(sizes))
        for some in blocks(len(moving), design.tiled.height):
            rows = moving[some]
            solution = solve_block(counts, rows, log_sizes, factors, design, n_steps)
            factors[rows], gains[rows] = solution.coefficients, solution.gains
        moving = np.flatnonzero(gains > _TOLERANCE * len(information))
    # The prior pulls shallow samples further in than deep ones, which would draw depth as rings.
    # This gives every depth the spread of the typical one.
    spreads = np.sqrt((information + 1 / sizes[:, None]) / (information + 1))
    return factors[:, : len(information)] * spreads
