"""Preprocessing: the Poisson neighbour graph, and counts from spike times."""

from ._bin_spikes import bin_spikes
from ._neighbors import neighbors

__all__ = ["bin_spikes", "neighbors"]
