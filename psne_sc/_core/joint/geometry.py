"""The weighted sum of several geometries of the same samples."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from ..arrays import Array
from ..fitted import FittedRates
from ..graph.divergence import RateDivergence
from ..runtime.threads import Workers

Part = TypeVar("Part", bound=Any)


@dataclass(frozen=True)
class Joint(Generic[Part]):
    """Parts by modality. It is a `Geometry` if they are, and stands for fitted rates likewise."""

    parts: dict[str, Part]
    scales: dict[str, float]  # The factor on each one's divergence.

    @classmethod
    def of_one(cls, part: Part) -> "Joint[Part]":
        """A single matrix is a modality without a name."""
        return cls({"": part}, {"": 1.0})

    def __len__(self) -> int:
        return len(next(iter(self.parts.values())))

    def __getitem__(self, rows: slice | Array) -> "Joint[Part]":
        return Joint({name: part[rows] for name, part in self.parts.items()}, self.scales)

    def only(self, names: Iterable[str]) -> "Joint[Part]":
        return Joint({name: self.parts[name] for name in names}, self.scales)

    @property
    def is_uncertain(self) -> Array:
        return np.any([part.is_uncertain for part in self.parts.values()], axis=0)

    def points(self, **options: Any) -> Array:
        return np.hstack(
            [
                part.points(**options) * np.float32(np.sqrt(self.scales[name]))
                for name, part in self.parts.items()
            ]
        )

    def divergence(self, workers: Workers) -> RateDivergence:
        return self._sum([part.divergence(workers) for part in self.parts.values()])

    def drawn(self, share: float, rng: np.random.Generator, workers: Workers) -> RateDivergence:
        return self._sum([part.drawn(share, rng, workers) for part in self.parts.values()])

    def _sum(self, terms: list[RateDivergence]) -> RateDivergence:
        """Products add up side by side, and share the two columns of the samples' own terms."""
        scales = [np.float32(self.scales[name]) for name in self.parts]
        if scales == [1]:
            return terms[0]
        scaled, ones = list(zip(scales, terms, strict=True)), np.ones(len(self), np.float32)
        of_queries = sum(scale * term.queries[:, -1] for scale, term in scaled)
        of_keys = sum(scale * term.keys[:, -2] for scale, term in scaled)
        queries = [*(scale * term.queries[:, :-2] for scale, term in scaled), ones, of_queries]
        keys = [*(term.keys[:, :-2] for term in terms), of_keys, ones]
        return RateDivergence(np.column_stack(queries), np.column_stack(keys))


Rates = FittedRates | Joint[FittedRates]
