"""p-SNE for scanpy: maps of raw counts, by the Poisson divergence and the Hellinger cost."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from . import datasets, get, pp, tl
from ._estimator import PSNE

if TYPE_CHECKING:
    from . import pl

__version__ = "0.2.0"
__all__ = ["PSNE", "datasets", "get", "pl", "pp", "tl"]


def __getattr__(name: str) -> ModuleType:
    # Only the plots need scanpy and matplotlib, which take seconds to import.
    if name == "pl":
        return import_module(".pl", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
