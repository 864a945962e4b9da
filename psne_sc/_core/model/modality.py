"""One kind of measurement of the samples, and all that follows from its counts and sizes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Array, CountSource, Samples
from ..runtime.threads import Workers
from .copies import SomeRows
from .features import select_genes
from .noise import Noise
from .survey import Survey, survey

# Counts are amplified if those above zero have this geometric mean, which molecules seldom reach.
_AMPLIFIED = 4.0


@dataclass(frozen=True)
class Modality:
    """Counts, their sizes and the sums made with those sizes. Other sizes or rows are read anew."""

    source: CountSource
    survey: Survey
    pooled: Samples | None = None  # The sums over windows in time or space, if those are modelled.

    @property
    def sizes(self) -> Array:
        return self.survey.sizes

    @property
    def is_sized_by_totals(self) -> bool:
        return self.survey.sizes is self.survey.totals

    @property
    def samples(self) -> Samples:
        """What the model sees."""
        return self.pooled or Samples(self.source, self.survey.totals, self.sizes)

    @property
    def noise(self) -> Noise:
        """The family of the noise. The fit estimates its overdispersion."""
        scale, mean_log = self.survey.count_scale, self.survey.mean_log_count
        return Noise(is_amplified=bool(scale * np.exp(mean_log) > _AMPLIFIED), count_scale=scale)

    def features(self, n_top_genes: int | None) -> Array:
        """Return the ascending columns to model."""
        return select_genes(self.survey, n_top_genes)

    def without_sizes(self, workers: Workers) -> Self:
        """Return the same counts with every sample at size 1."""
        return type(self)(self.source, survey(self.source, np.ones(len(self.sizes)), workers))

    def of_rows(self, rows: Array, workers: Workers) -> Self:
        """Return these ascending rows, as if there were no others."""
        source = SomeRows(self.source, rows)
        sizes = None if self.is_sized_by_totals else self.sizes[rows]
        return type(self)(source, survey(source, sizes, workers))
