"""Where counts may be held: in memory, in a backed file or in a Dask array."""

from .matrices import as_matrix, as_source, some_rows

__all__ = ["as_matrix", "as_source", "some_rows"]
