"""The weighted sum of several geometries of the same samples."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from ..arrays import Array
from ..graph.divergence import RateDivergence
from ..runtime.threads import Workers

Part = TypeVar("Part", bound=Any)


@dataclass(frozen=True)
class Joint(Generic[Part]):
    """Parts by modality. It is a `Geometry` if they are, and stands for fitted rates likewise."""

    parts: dict[str, Part]
    scales: dict[str, float]  # The factor on each one's divergence.
    # By modality, the samples that lack it and hold a donor's row. Complete ones are left out.
    is_imputed: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.parts.values())))

    def __getitem__(self, rows: slice | Array) -> "Joint[Part]":
        parts = {name: part[rows] for name, part in self.parts.items()}
        return Joint(parts, self.scales, {name: v[rows] for name, v in self.is_imputed.items()})

    def only(self, names: Iterable[str]) -> "Joint[Part]":
        return replace(self, parts={name: self.parts[name] for name in names})

    @property
    def is_measured(self) -> Array:
        """Samples x modalities."""
        nowhere = np.zeros(len(self), bool)
        return ~np.column_stack([self.is_imputed.get(name, nowhere) for name in self.parts])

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
        terms = {name: part.divergence(workers) for name, part in self.parts.items()}
        return weighted_sum(terms, self.scales)

    def drawn(self, share: float, rng: np.random.Generator, workers: Workers) -> RateDivergence:
        terms = {name: part.drawn(share, rng, workers) for name, part in self.parts.items()}
        return weighted_sum(terms, self.scales)


def weighted_sum(terms: dict[str, RateDivergence], scales: dict[str, float]) -> RateDivergence:
    """Add divergences. Each is a matrix product, so their columns are put side by side."""
    scaled = [(np.float32(scales[name]), term) for name, term in terms.items()]
    if [scale for scale, _ in scaled] == [1]:
        return scaled[0][1]
    of_queries = sum(scale * term.queries[:, -1] for scale, term in scaled)
    of_keys = sum(scale * term.keys[:, -2] for scale, term in scaled)
    ones = np.ones_like(of_keys)
    queries = [*(scale * term.queries[:, :-2] for scale, term in scaled), ones, of_queries]
    keys = [*(term.keys[:, :-2] for _, term in scaled), of_keys, ones]
    return RateDivergence(np.column_stack(queries), np.column_stack(keys))
