"""Find the column of `obs` that parts samples which their coordinates lay over each other.

Cell types intermingle too. But the cells of one section keep clear of each other whatever their
types, as the bins of one recording do. So parting samples by section makes their spacing more even,
and parting them by type makes it less so.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..._core.arrays import Array, evenly_spaced
from ..._core.model.windows import Places
from ..._core.runtime.interrupts import interruptible

_PATCHES, _PATCH_SIZE = 4, 1500  # Patches keep the spacing, which a random sample would not.
_SMALLEST_GROUP = 5
_MOST_COLUMNS, _MOST_PLANES = 3, 20
# How often a sample's nearest neighbour is of another group, relative to chance. Tiles and trials
# that only touch stay below the first share, and groups that are mixed at random pass the second.
_INTERLEAVED, _FULLY_INTERLEAVED = 0.3, 0.8
_LEAST_INTERLEAVED = 0.05  # The same share, of all samples and not relative to chance.
_REGULAR = -0.7  # The `_evenness` of a grid is above this, despite its edges and gaps.
_SAME_PLACE = 1e-3  # A floor on ratios of volumes, for samples that coincide.
_DEVIATIONS = 8.0  # Times 1 / sqrt(samples): four standard errors of a difference in evenness.

_SECTION = re.compile(
    r"(?<![a-z])(fov|field|tile|roi|section|slice|slide|sample|library|batch|core|image|bregma"
    r"|donor|patient|subject|animal|mouse|embryo|replicate|orig.ident"
    r"|trial|session|recording|sweep|run|day)s?(id)?(?![a-z])",
    re.I,
)
_TYPE = re.compile(r"type|label|cluster|class|leiden|louvain|annot|phase|state", re.I)
# The planes of a stack lie over each other with one origin, so they are judged each by itself.
_PLANE = re.compile(r"(.*[_.])?z([_.]?(index|plane|slice|stack))?", re.I)


def overlaid_by(places: Places, columns: Iterable[pd.Series]) -> list[str]:
    """Return the names of the columns that must part the samples further, if any."""
    candidates = groupings(columns)
    for name in list(filter(_PLANE.fullmatch, candidates)):
        if (planes := candidates.pop(name)).max() < _MOST_PLANES:
            places = _parted(places, planes)
    found: dict[str, Array] = {}
    while candidates and len(found) < _MOST_COLUMNS:
        if (best := _best_parting(places, candidates)) is None:
            break
        codes = candidates.pop(best)
        # A finer column replaces one that it determines, as fields of view can their slides.
        found = {name: c for name, c in found.items() if not _determines(codes, c)} | {best: codes}
        places = _parted(places, codes)
    return list(found)


def groupings(columns: Iterable[pd.Series]) -> dict[str, Array]:
    """Return the codes of the columns that put the samples into groups, other than by type."""
    found = {}
    for column in columns:
        name = column.name
        if not isinstance(name, str) or (_TYPE.search(name) and not _SECTION.search(name)):
            continue
        try:
            some = column.iloc[evenly_spaced(len(column), 20_000)]
            if some.nunique() > 0.9 * len(some):
                continue
            codes, values = pd.factorize(column, use_na_sentinel=False)
        except TypeError:  # Lists, which cannot be hashed.
            continue
        if 1 < len(values) <= len(codes) / 2:
            found[name] = codes.astype(np.min_scalar_type(-len(values)))
    return found


def seems_to_name_sections(name: str, codes: Array) -> bool:
    """Whether a column is named for sections or sessions, or lies in runs as joined files do."""
    return bool(_SECTION.search(name) or np.count_nonzero(np.diff(codes)) == codes.max())


@interruptible
def spacing(places: Places) -> float | None:
    """The usual distance to the samples all around one, if any sample has neighbours."""
    distances = _neighbors(places[_patches(places)])[0]
    farthest = np.where(np.isfinite(distances), distances, 0).max(axis=1)
    return float(np.median(farthest[farthest > 0])) if farthest.any() else None


def _best_parting(places: Places, candidates: dict[str, Array]) -> str | None:
    """Return the column whose groups lie over each other most clearly, if any do."""
    rows = _patches(places)
    distances, neighbors = _neighbors(places[rows])
    together, margin = _evenness(distances), 0.1 + _DEVIATIONS / np.sqrt(len(rows))
    clear = _random_evenness(places) + margin / 2  # Above this, samples keep clear of each other.
    keep_clear, ranks = together > clear, {}
    for name, codes in candidates.items():
        sizes = np.bincount(codes)
        is_own = codes[rows][neighbors] == codes[rows, None]
        to_own = np.where(is_own, distances, np.inf).min(axis=1)
        interleaved = np.mean(to_own > 1.01 * distances[:, 0])
        of_chance = interleaved / (1 - np.sum((sizes / len(codes)) ** 2))
        if interleaved < _LEAST_INTERLEAVED or of_chance < _INTERLEAVED:
            continue
        # Samples at random positions have no telling spacing, so the column's name must do.
        is_named = _SECTION.search(name) is not None
        is_likely = is_named or (
            of_chance > _FULLY_INTERLEAVED and seems_to_name_sections(name, codes)
        )
        if sizes[codes].mean() < _SMALLEST_GROUP or not (is_likely or together < _REGULAR):
            continue
        apart = _evenness_by(places, codes)
        # Any parting thins out samples that coincide, so it must also beat a random one.
        is_shown = (
            together < _REGULAR
            and apart > max(together + margin, clear)
            and apart > _evenness_by(places, np.random.default_rng(0).permutation(codes)) + margin
        )
        is_one_section = apart < together - (margin / 3 if keep_clear else margin)
        if is_shown or (is_likely and not is_one_section):
            ranks[name] = is_shown, is_named, round(apart / margin), -len(sizes)
    return max(ranks, key=ranks.__getitem__, default=None)


def _determines(fine: Array, coarse: Array) -> bool:
    of_group = np.empty(int(fine.max()) + 1, coarse.dtype)
    of_group[fine] = coarse
    return np.array_equal(of_group[fine], coarse)


def _parted(places: Places, codes: Array) -> Places:
    combined = places.groups.astype(np.int64) * (int(codes.max()) + 1) + codes
    return Places(places.coordinates, pd.factorize(combined)[0])


def _patches(places: Places) -> Array:
    """Return the rows around a few samples, within their groups as far as those go."""
    n_samples = len(places.groups)
    if n_samples <= _PATCHES * _PATCH_SIZE:
        return np.arange(n_samples)
    points, patches = places.in_units(1, places.extent), []
    for centre in points[np.random.default_rng(0).integers(n_samples, size=_PATCHES)]:
        offsets = points - centre
        squares = np.einsum("ij,ij->i", offsets, offsets)
        patches.append(np.argpartition(squares, _PATCH_SIZE)[:_PATCH_SIZE])
    return np.unique(np.concatenate(patches))


def _neighbors(places: Places) -> tuple[Array, Array]:
    """Return two neighbours for each dimension. Those that a group lacks are infinitely far."""
    points, k = places.in_units(1, places.extent), 2 * places.coordinates.shape[1]
    distances, found = KDTree(points).query(points, k + 1, distance_upper_bound=places.extent)
    # Among samples that coincide, each may come anywhere in its own list.
    others = np.argsort(found == np.arange(len(points))[:, None], axis=1, kind="stable")[:, :k]
    distances, found = (np.take_along_axis(part, others, axis=1) for part in (distances, found))
    return distances, np.minimum(found, len(points) - 1)


def _evenness(distances: Array) -> float:
    """The mean log ratio of the volumes out to the first and the last neighbour: 0 on a grid."""
    first, last = distances[np.isfinite(distances[:, -1])][:, [0, -1]].T
    ratios = (first / np.where(last > 0, last, 1)) ** (distances.shape[1] // 2)
    return float(np.log(np.maximum(ratios if len(ratios) else 0, _SAME_PLACE)).mean())


def _evenness_by(places: Places, codes: Array) -> float:
    parted = _parted(places, codes)
    return _evenness(_neighbors(parted[_patches(parted)])[0])


def _random_evenness(places: Places) -> float:
    """That of a Poisson process, in which the ratio has a Beta(1, neighbours - 1) distribution."""
    return -float(np.sum(1 / np.arange(1, 2 * places.coordinates.shape[1])))
