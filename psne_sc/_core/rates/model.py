"""The low-rank rate model, and the projection of samples on it, chunk by chunk.

log mean[i, g] = log size[i] + baseline[g] + <factors[i], loadings[g]>
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, CountSource, with_ones
from ..threads import Workers, blocks
from .regression import BLOCK, Design, solve_block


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
    projection_steps: int

    @property
    def information(self) -> Array:
        """Fisher information about each factor in a typical sample."""
        return fisher_weights(self.mean_rates, self.overdispersion) @ self.loadings**2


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
    design = Design(values, variances, model.baseline[seen], precision, model.overdispersion)
    relative_sizes = np.clip(sizes / model.typical_size, 1e-9, 1e15).astype(np.float32)
    task = partial(_project_chunk, design, model.count_scale, model.projection_steps)
    parts = counts.only(columns[seen]).map(
        task, np.log(relative_sizes), workers=workers, stage="projecting"
    )
    factors = np.concatenate(parts)[:, : model.loadings.shape[1]]
    # The prior pulls shallow samples further in than deep ones, which would draw depth as rings.
    # This gives every depth the spread of the typical one.
    information = model.information
    return factors * np.sqrt((information + 1 / relative_sizes[:, None]) / (information + 1))


def _project_chunk(
    design: Design, scale: float, n_steps: int, counts: csr_matrix, log_sizes: Array
) -> Array:
    counts.data *= scale  # The chunk is our own copy.
    start = np.zeros((len(log_sizes), design.values.shape[1]), np.float32)
    return np.concatenate(
        [
            solve_block(counts, rows, log_sizes, start, design, n_steps)[0]
            for rows in blocks(len(log_sizes), BLOCK)
        ]
    )
