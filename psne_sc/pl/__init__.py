"""Plots."""

from ._check_clusters import check_clusters
from ._cost import cost
from ._psne import psne

__all__ = ["check_clusters", "cost", "psne"]
