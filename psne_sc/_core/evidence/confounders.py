"""Whether depth, a batch or a covariate tells two clusters apart better than their counts do."""

import numpy as np

from ..arrays import Array
from ..joint.counts import JointCounts

_NOTABLE = 1.0  # In standard deviations. Clusters that differ by less overlap for the most part.


def confounders(counts: JointCounts, clusters: Array, pairs: Array, deviations: Array) -> Array:
    """Name what parts each pair by more than its `deviations`, if anything. -1 is no cluster."""
    found = [("", np.maximum(deviations, _NOTABLE))]
    for name, part in counts.parts.items():
        own = clusters[counts.samples[name]]
        rows, n_clusters = np.flatnonzero(own >= 0), clusters.max() + 1
        own, depths = own[rows], np.log1p(part.survey.totals[rows])
        found.append(("depth", _by_number(depths, own, n_clusters, pairs)))
        for codes in () if part.batches is None else part.batches[rows].T:
            found.append(("batch", _by_category(codes, own, n_clusters, pairs)))
        for values in () if part.covariates is None else part.covariates[rows].T:
            found.append(("covariate", _by_number(values, own, n_clusters, pairs)))
    names, distances = zip(*found, strict=True)
    return np.array(names)[np.argmax(distances, axis=0)]


def _by_number(values: Array, clusters: Array, n_clusters: int, pairs: Array) -> Array:
    """Return Cohen's d, or 0 where a cluster has no values."""
    sizes = np.bincount(clusters, minlength=n_clusters)
    means = np.bincount(clusters, values, n_clusters) / sizes.clip(min=1)
    scatter = np.bincount(clusters, (values - means[clusters]) ** 2, n_clusters)
    variances = scatter[pairs].sum(axis=1) / (sizes[pairs].sum(axis=1) - 2).clip(min=1)
    distances = np.ptp(means[pairs], axis=1) / np.sqrt(
        variances + 1e-12 * np.mean(values**2) + 1e-300
    )
    return distances * (sizes[pairs].min(axis=1) > 1)


def _by_category(codes: Array, clusters: Array, n_clusters: int, pairs: Array) -> Array:
    """Return the d of a number that would tell as much of the cluster as the category does."""
    table = np.zeros((n_clusters, codes.max(initial=0) + 1))
    np.add.at(table, (clusters, codes), 1)
    sizes = table.sum(axis=1)
    first, second = (table / sizes.clip(min=1)[:, None])[pairs.T]
    explained = np.sum((first - second) ** 2 / (2 * (first + second) + 1e-300), axis=1)
    n_categories = np.count_nonzero(first + second, axis=1)
    by_chance = (n_categories - 1) * np.sum(1 / sizes.clip(min=1)[pairs], axis=1) / 4
    explained = np.clip(explained - by_chance, 0, 1 - 1e-9) * (sizes[pairs].min(axis=1) > 1)
    return 2 * np.sqrt(explained / (1 - explained))
