"""The low-rank rate model, and the projection of samples on it, chunk by chunk.

log mean[i, g] = log size[i] + baseline[g] + <factors[i], loadings[g]>
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, CountSource, stacked, with_ones
from ..runtime.threads import Workers
from .noise import Noise
from .regression import Design

# A sample's last step promises less than this in log likelihood for each factor, which leaves it
# within a quarter of its posterior deviation.
_TOLERANCE, _MOST_STEPS = 0.2, 27
_BLOCK = 1024


@dataclass(frozen=True)
class RateModel:
    """A fitted modality: all that turns a sample's counts into factors, and compares the rates."""

    genes: Array  # The modelled columns of the counts.
    baseline: Array
    loadings: Array
    loading_variances: Array
    mean_rates: Array  # By modelled gene, at the typical size.
    typical_size: float
    shallow_size: float  # The tenth percentile of the sizes, relative to the typical one.
    # These three define the divergence. See `geometry`.
    gene_weights: Array
    ceilings: Array
    tempering: float
    noise: Noise

    @property
    def numbers(self) -> dict[str, Any]:
        """Every number and array, by the names in `MODEL_FIELDS`."""
        return {name: getattr(self, name) for name in _OWN_FIELDS} | asdict(self.noise)

    @classmethod
    def from_numbers(cls, numbers: Mapping[str, Any]) -> Self:
        noise = Noise(**{name: numbers[name] for name in _NOISE_FIELDS})
        return cls(**{name: numbers[name] for name in _OWN_FIELDS}, noise=noise)

    @property
    def information(self) -> Array:
        """Fisher information about each factor in a typical sample."""
        return self.noise.information(self.mean_rates) @ self.loadings**2

    def design(self, seen: slice | Array = slice(None), size_variance: float = 0.0) -> Design:
        """Return the regression of a sample's counts in the genes `seen` on their loadings.

        A log size that has a variance is one more coefficient.
        """
        values, variances = self.loadings[seen], self.loading_variances[seen]
        precision = np.ones(values.shape[1], np.float32)
        if size_variance > 0:
            values, variances = with_ones(values), np.pad(variances, ((0, 0), (0, 1)))
            precision = np.append(precision, np.float32(1 / size_variance))
        return Design(values, variances, self.baseline[seen], precision, self.noise)

    def relative(self, sizes: Array) -> Array:
        """Return sizes in units of the typical one, within bounds that keep their logs finite."""
        return np.clip(sizes / self.typical_size, 1e-9, 1e15).astype(np.float32)

    def posterior_variances(self, factors: Array, sizes: Array, workers: Workers) -> Array:
        """Return the variance of each factor, for samples of these relative sizes.

        It follows from the Fisher information at a sample's rates, so it need not be stored.
        """
        # The curvature of plain noise does not depend on the counts.
        design = replace(self.design(), noise=Noise(self.noise.overdispersion))

        def at(rows: slice) -> Array:
            nothing = csr_matrix((rows.stop - rows.start, len(self.genes)), dtype=np.float32)
            return design.solve(nothing, np.log(sizes[rows]), factors[rows], 0)[1]

        return stacked(at, len(factors), workers, workers.block_size(len(factors), 128, _BLOCK))


_NOISE_FIELDS = [field.name for field in fields(Noise)]
_OWN_FIELDS = [field.name for field in fields(RateModel) if field.name != "noise"]
MODEL_FIELDS = [*_OWN_FIELDS, *_NOISE_FIELDS]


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
    `size_variance` is that of each log size.
    """
    columns = model.genes if columns is None else columns
    seen = columns >= 0
    task = partial(_project_chunk, model.design(seen, size_variance), model.information)
    parts = counts.only(columns[seen]).map(
        task, model.relative(sizes), workers=workers, stage="projecting"
    )
    return np.concatenate(parts)


def _project_chunk(design: Design, information: Array, counts: csr_matrix, sizes: Array) -> Array:
    counts.data *= design.noise.count_scale  # The chunk is our own copy.
    start, least = np.zeros((len(sizes), design.values.shape[1])), _TOLERANCE * len(information)
    factors = design.solve(counts, np.log(sizes), start, _MOST_STEPS, least)[0]
    # The prior shrinks shallow samples more than deep ones, which would draw depth as rings.
    # This gives every depth the spread of the typical one.
    spreads = np.sqrt((information + 1 / sizes[:, None]) / (information + 1))
    return factors[:, : len(information)] * spreads
