"""Plots."""

from ._cost import cost
from ._psne import psne

__all__ = ["cost", "psne"]
