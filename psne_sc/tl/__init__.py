"""Tools: make a map, add cells to it, and check it."""

from ._ingest import ingest
from ._psne import psne
from ._score import score

__all__ = ["ingest", "psne", "score"]
