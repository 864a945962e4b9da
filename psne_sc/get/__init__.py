"""Values taken from a result, as tables."""

from ._rates import rates

__all__ = ["rates"]
