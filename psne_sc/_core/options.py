"""The options, checked and with every default filled in, as the stages take them."""

from dataclasses import dataclass

from .arrays import Array


@dataclass(frozen=True)
class RateOptions:
    """For the rate model."""

    n_top_genes: int | None  # None: chosen from the data.
    n_factors: int | None  # Likewise.
    random_state: int
    smooth_width: float | None = None  # Likewise.
    most_significant: int = 200  # Factors. Fewer for pooled samples, whose shared noise adds some.


@dataclass(frozen=True)
class LayoutOptions:
    """For the stages from the divergence to the map."""

    flavor: str
    n_components: int
    perplexity: float | None
    group_lasso: float
    learning_rate: float
    momentum: tuple[float, float]
    early_exaggeration: float
    max_iter: int
    tol: float
    init_pos: str | Array
    random_state: int
    # These apply to some flavors only.
    sharpness: float | None = None
    epsilon: float = 0.0
    tightness: float = 1.0
