"""Tools: make a map, add cells to it, check it, and name the genes behind it."""

from ._check_clusters import check_clusters
from ._compare import compare
from ._ingest import ingest
from ._markers import markers
from ._psne import psne
from ._score import score

__all__ = ["check_clusters", "compare", "ingest", "markers", "psne", "score"]
