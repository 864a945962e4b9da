"""Counts whose structure is known."""

import numpy as np
from anndata import AnnData
from scipy import sparse


def _observe(log_rates: np.ndarray, depths: np.ndarray, rng: np.random.Generator) -> AnnData:
    shares = np.exp(log_rates)
    shares /= shares.sum(axis=-1, keepdims=True)
    return AnnData(sparse.csr_matrix(rng.poisson(depths[:, None] * shares), dtype=np.float32))


def sheet(n_cells: int, seed: int) -> tuple[AnnData, np.ndarray]:
    """An even square of states, over which 400 of 1,000 genes rise or fall in a broad bump."""
    rng = np.random.default_rng([seed, 1])
    places = rng.random((n_cells, 2))
    log_rates = np.tile(rng.normal(0, 1.2, 1000), (n_cells, 1))
    for gene in range(400):
        log_rates[:, gene] += rng.normal(0, 2) * np.exp(
            -((places - rng.random(2)) ** 2).sum(1) / 0.15
        )
    return _observe(log_rates, rng.lognormal(np.log(600), 0.4, n_cells), rng), places


def lineage(parents: list[int], n_cells: int, seed: int) -> tuple[AnnData, np.ndarray]:
    """Cells along branches, on each of which 120 of 1,500 genes switch on or off in turn.

    `parents` gives each branch's parent, or -1. Also returns how far each cell has come on each.
    """
    rng = np.random.default_rng([seed, 2])
    progress = np.zeros((n_cells, len(parents)))
    for row, branch in zip(progress, rng.integers(len(parents), size=n_cells), strict=True):
        row[branch] = rng.random()
        while (branch := parents[branch]) >= 0:
            row[branch] = 1
    log_rates = rng.normal(0, 1.3, 1500) + _states(n_cells, 1500, rng)
    for along in progress.T:
        switches = np.tanh(3 * (along[:, None] - rng.random(120)))
        log_rates[:, rng.choice(1500, 120, replace=False)] += rng.normal(0, 0.6, 120) * switches
    return _observe(log_rates, rng.lognormal(np.log(1500), 0.4, n_cells), rng), progress


def course(n_cells: int, is_closed: bool, seed: int) -> tuple[AnnData, np.ndarray]:
    """Cells in order along a path or cycle, whose stages are up to thirty times as crowded."""
    rng, grid = np.random.default_rng([seed, 4]), np.linspace(0, 1, 1000)
    crowding = sum(np.sin(2 * np.pi * (k * grid + rng.random())) / k for k in (1, 2, 3))
    shares = 30 ** (crowding / np.ptp(crowding))
    stages = np.sort(rng.choice(grid, n_cells, p=shares / shares.sum()))
    phases = (2 if is_closed else 1.2) * np.pi * stages[:, None] - rng.uniform(0, 2 * np.pi, 600)
    pulses = rng.uniform(0, 3, 600) * np.exp(rng.uniform(1, 12, 600) * (np.cos(phases) - 1))
    log_rates = rng.normal(0, 1.3, 1200) + _states(n_cells, 1200, rng)
    log_rates[:, :600] += pulses
    return _observe(log_rates, rng.lognormal(np.log(2500), 0.4, n_cells), rng), stages


def families(n_cells: int, seed: int, n_genes: int = 1500) -> tuple[AnnData, np.ndarray]:
    """Four families of three types of two subtypes. A label over 6 is its family."""
    rng = np.random.default_rng([seed, 3])
    profiles = rng.normal(0, 1.3, (1, n_genes))
    for n_children, share, spread in ((4, 0.3, 1.3), (3, 0.15, 0.9), (2, 0.07, 0.7)):
        profiles = np.repeat(profiles, n_children, axis=0)
        profiles += rng.normal(0, spread, profiles.shape) * (rng.random(profiles.shape) < share)
    labels = rng.choice(24, n_cells, p=rng.dirichlet([4] * 24))
    log_rates = profiles[labels] + _states(n_cells, n_genes, rng)
    return _observe(log_rates, rng.lognormal(np.log(1500), 0.4, n_cells), rng), labels


def _states(n_cells: int, n_genes: int, rng: np.random.Generator) -> np.ndarray:
    """Variation that has nothing to do with the shape: three weak programs, and overdispersion."""
    programs = rng.normal(0, 0.12, (3, n_genes)) * (rng.random((3, n_genes)) < 0.3)
    return rng.normal(size=(n_cells, 3)) @ programs + rng.normal(0, 0.2, (n_cells, n_genes))


def population(n_cells: int, n_rare: int, seed: int) -> tuple[AnnData, np.ndarray]:
    """One cell type at depths from 300 to 3,000, of which the first `n_rare` cells differ."""
    rng = np.random.default_rng(seed)
    log_rates = np.tile(rng.normal(0, 1.5, 1500), (n_cells, 1))
    log_rates[:n_rare, :150] += rng.normal(0, 1.2, 150)
    depths = 300 * 10 ** rng.random(n_cells)
    return _observe(log_rates, depths, rng), depths


def noise(n_cells: int, n_genes: int, depth: float, seed: int) -> AnnData:
    """One population of shallow samples, without the empty ones."""
    rng = np.random.default_rng(seed)
    adata = _observe(rng.normal(0, 1.2, n_genes), rng.lognormal(np.log(depth), 0.5, n_cells), rng)
    return adata[adata.X.getnnz(axis=1) > 0].copy()


def subtypes(n_cells: int, seed: int = 0) -> tuple[AnnData, np.ndarray]:
    """Ten lineages of 12 subtypes, each with 20 raised genes. Their sizes span 200-fold."""
    rng, n_genes = np.random.default_rng(seed), 4000
    log_rates = np.tile(baseline := rng.normal(0, 1.8, n_genes), (120, 1))
    log_rates += np.tile(
        rng.normal(0, 1, (10, n_genes)) * (rng.random((10, n_genes)) < 0.2), (12, 1)
    )
    for row in log_rates:
        row[rng.choice(np.flatnonzero(abs(baseline - 1.5) < 1.5), 20, replace=False)] += 2
    shares = 200 ** -np.linspace(0, 1, 120)
    labels = rng.choice(120, n_cells, p=shares / shares.sum())
    blocks = [
        _observe(log_rates[some], rng.lognormal(np.log(1000), 0.4, len(some)), rng).X
        for some in np.array_split(labels, n_cells // 2000)
    ]
    return AnnData(sparse.vstack(blocks, format="csr")), labels


def recording(n_bins: int, n_units: int = 30) -> AnnData:
    """Bins of 0.1 s with about six spikes, from units tuned to an angle that wanders."""
    rng = np.random.default_rng(0)
    offsets = rng.normal(0, 0.2, (n_bins, 1)).cumsum(axis=0) - 2 * np.pi * rng.random(n_units)
    counts = sparse.csr_matrix(rng.poisson(0.8 * np.exp(3 * (np.cos(offsets) - 1))), dtype="f4")
    return AnnData(counts, {"time": np.arange(n_bins) / 10})


def atlas(
    n_cells: int, depth: int = 1500, n_genes: int = 20_000, spread: float = 2.2
) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Droplet counts of 30 types, each a blend of 40 programs that varies by cell.

    `spread` is the deviation of the genes' log means.
    """
    rng, n_programs, n_types = np.random.default_rng(0), 40, 30
    baseline = rng.normal(0, spread, n_genes)
    pools = []  # Molecules of each program, to draw from.
    for _ in range(n_programs):
        rates = np.exp(baseline + rng.normal(0, 1.5, n_genes) * rng.binomial(1, 0.1, n_genes))
        pools.append(rng.choice(n_genes, 2**19, p=rates / rates.sum()).astype(np.int32))
    blends = 20 * rng.dirichlet([0.3] * n_programs, n_types) + 0.02
    labels = rng.choice(n_types, n_cells, p=rng.dirichlet([2] * n_types))

    def block(types: np.ndarray) -> sparse.csr_matrix:
        totals = rng.poisson(rng.lognormal(np.log(depth), 0.4, len(types)))
        molecules = rng.multinomial(totals, [rng.dirichlet(blends[t]) for t in types]).T
        cells = np.concatenate([np.repeat(np.arange(len(types)), m) for m in molecules])
        genes = np.concatenate(
            [rng.choice(p, m.sum()) for p, m in zip(pools, molecules, strict=True)]
        )
        ones = np.ones(len(cells), np.float32)
        return sparse.csc_matrix((ones, (cells, genes)), (len(types), n_genes)).tocsr()

    blocks = [block(labels[first : first + 2000]) for first in range(0, n_cells, 2000)]
    return sparse.vstack(blocks, format="csr"), labels
