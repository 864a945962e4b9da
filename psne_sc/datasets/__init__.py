"""Examples that need no download."""

from ._pbmc import pbmc
from ._simulations import angular, sparse_sequential

__all__ = ["angular", "pbmc", "sparse_sequential"]
