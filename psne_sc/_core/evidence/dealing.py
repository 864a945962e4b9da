"""Which features are held out."""

import numpy as np

from ..arrays import Array
from ..model.modality import Modality
from ..model.survey import Survey

_FEWEST_FEATURES = 20  # With fewer, one half often lacks all the markers of a type.
_FEWEST_IN_MODALITY = 4  # Two in each half, since one feature is all of its half's total.


def ranks_by_total(survey: Survey, columns: slice | Array = slice(None)) -> Array:
    """Rank these features from the most counts down. Equal features share a rank.

    A feature that was entered twice would predict its own noise, so they must stay together.
    """
    # Rounded, so that the order in which chunks were summed cannot break a tie.
    sums = np.column_stack([survey.gene_totals, survey.gene_log_terms])[columns].astype(np.float32)
    return np.unique(-sums, axis=0, return_inverse=True)[1].ravel()


def in_second_half(survey: Survey, columns: slice | Array = slice(None)) -> Array:
    """Deal these features into two halves, in turn by their totals."""
    return ranks_by_total(survey, columns) % 2 == 1


def in_held_quarter(survey: Survey, rng: np.random.Generator) -> Array:
    """Draw one of every four features, in the order of their totals."""
    fours, places = np.divmod(ranks_by_total(survey), 4)
    return places == rng.integers(4, size=fours.max() + 1)[fours]


def divisible(surveys: dict[str, Survey]) -> list[str]:
    """Return the modalities with enough features to hold some out, if there are enough in all."""
    n_features = {
        name: len(np.unique(ranks_by_total(survey)[survey.gene_totals > 0]))
        for name, survey in surveys.items()
    }
    names = [name for name, n in n_features.items() if n >= _FEWEST_IN_MODALITY]
    if sum(n_features[name] for name in names) < _FEWEST_FEATURES:
        raise ValueError(
            f"Cannot tell: there are {sum(n_features.values())} distinct features with counts, "
            f"and it takes {_FEWEST_FEATURES} to hold some out as a check on the others. If "
            "`mask_var` leaves out more, pass `mask_var=None`."
        )
    return names


def has_depths(modality: Modality) -> bool:
    """If so, a part is sized by its own totals: shares of one total would predict each other."""
    return modality.is_sized_by_totals or bool(np.ptp(modality.sizes))
