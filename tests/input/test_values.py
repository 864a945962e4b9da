"""Values that are not counts."""

import numpy as np
import pytest
import scanpy as sc
from helpers import as_adata, clustered, embed, snapshot
from scipy import sparse

import psne_sc

RNG = np.random.default_rng(0)
COUNTS = clustered(200, 600, depth=RNG.lognormal(6, 0.5, 200)).X.toarray().astype(float)
DEEP = clustered(200, 60, depth=RNG.lognormal(11, 0.5, 200)).X.toarray().astype(float)
LENGTHS = RNG.uniform(0.5, 5, 600)
SPIKES = RNG.poisson(4, (200, 40))


def per(total, values=COUNTS):
    return total * values / values.sum(axis=1, keepdims=True)


REFUSED = {
    "log1p": (np.log1p(COUNTS), "log-transformed"),
    "log2": (np.log2(1 + COUNTS), "log-transformed"),
    "log10": (np.log10(1 + COUNTS), "log-transformed"),
    "log of deep counts": (np.log1p(DEEP), "log-transformed"),
    "log of spikes": (np.log1p(SPIKES), "log-transformed"),
    "log CP10K": (np.log1p(per(1e4)), "log-transformed"),
    "log CP10K, some genes": (np.log1p(per(1e4))[:, :100], "log-transformed"),
    "log CP10K, rounded": (np.log1p(per(1e4)).round(2), "log-transformed"),
    "log CP10K, float16": (np.log1p(per(1e4)).astype("f2").astype("f4"), "log-transformed"),
    "log of scran's": (np.log2(1 + COUNTS / RNG.lognormal(0, 0.4, (200, 1))), "log-transformed"),
    "log TPM": (np.log2(1 + per(1e6, COUNTS / LENGTHS)), "log-transformed"),
    "log TPM, some genes": (np.log2(1 + per(1e6, COUNTS / LENGTHS))[:, :300], "log-transformed"),
    "CPM": (per(1e6), "depth-normalised"),
    "CPM, rounded": (per(1e6).round(), "depth-normalised"),
    "CPM of deep counts": (per(1e6, DEEP), "depth-normalised"),
    "CPM, some genes": (per(1e6)[:, :250], "depth-normalised"),
    "TPM": (per(1e6, COUNTS / LENGTHS), "depth-normalised"),
    "shares": (per(1), "depth-normalised"),
}
ALLOWED = {
    "ambient-corrected": np.maximum(COUNTS - 0.3 * RNG.random(600) * RNG.random((200, 1)), 0),
    "less a constant": np.maximum(COUNTS - 0.3, 0),
    "estimated": COUNTS * RNG.uniform(0.7, 1, COUNTS.shape),
    "estimated, shallow": np.minimum(COUNTS, 6) * RNG.uniform(0.7, 1, COUNTS.shape),
    "a few halves": COUNTS + 0.5 * (RNG.random(COUNTS.shape) < 0.002),
    "firing rates": SPIKES / 0.4,
    "firing rates, unequal windows": SPIKES / RNG.uniform(0.3, 1, (200, 1)),
    "smooth firing rates": RNG.gamma(2, 1.5, (200, 40)),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_transformed_values_are_refused(kind):
    values, verdict = REFUSED[kind]
    adata = as_adata(values)
    before = snapshot(adata)
    with pytest.raises(ValueError, match=f"looks {verdict}.*check_values=False"):
        psne_sc.tl.psne(adata)
    assert snapshot(adata) == before
    assert np.isfinite(embed(adata, check_values=False, max_iter=5)).all()


@pytest.mark.parametrize("kind", ALLOWED)
def test_other_fractions_get_one_warning_at_the_callers_line(kind):
    with pytest.warns(UserWarning, match="not whole numbers") as caught:
        psne_sc.PSNE(max_iter=5).fit_transform(ALLOWED[kind])
    assert [warning.filename for warning in caught] == [__file__]


def test_counts_that_were_downsampled_to_one_depth_pass():
    counts = RNG.multinomial(500, per(1)[0], 50)
    assert np.isfinite(embed(counts, max_iter=5)).all()


@pytest.mark.parametrize("form", [np.array, sparse.csc_matrix])
@pytest.mark.parametrize(
    ("value", "kind"),
    [(-1, "negative"), (np.nan, "NaN"), (np.inf, "infinite"), (1e300, "infinite")],
)
def test_invalid_values_are_located(value, kind, form):
    counts = COUNTS.copy()
    counts[130, 17] = value
    adata = as_adata(form(counts))
    before = snapshot(adata)
    with pytest.raises(ValueError, match=rf"{kind}.*row 130 \('c130'\), column 17 \('g17'\)"):
        psne_sc.tl.psne(adata, check_values=False, mask_var=np.arange(600) > 5)
    assert snapshot(adata) == before


def test_the_message_names_where_counts_are(adata):
    adata.raw = adata.copy()
    adata.layers["umis"] = adata.X.copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    adata.layers["counts"] = adata.X.copy()
    with pytest.raises(
        ValueError, match=r"pass `layer='umis'` or `use_raw=True` \(for `.raw`\)\. "
    ):
        psne_sc.tl.psne(adata)
    with pytest.raises(ValueError, match="log-transformed"):
        psne_sc.tl.psne(adata, layer="counts")
    assert "log1p" in adata.uns
    np.testing.assert_array_equal(embed(adata, layer="umis"), embed(clustered()))


@pytest.mark.parametrize("function", ["neighbors", "score", "ingest", "transform"])
def test_every_function_checks_alike(mapped, function):
    logged = as_adata(mapped.X.log1p())
    logged.obsm["X_psne"] = mapped.obsm["X_psne"]
    calls = {
        "neighbors": lambda: psne_sc.pp.neighbors(logged),
        "score": lambda: psne_sc.tl.score(logged),
        "ingest": lambda: psne_sc.tl.ingest(logged, mapped),
        "transform": lambda: psne_sc.PSNE(max_iter=1).fit(mapped.X).transform(logged.X),
    }
    with pytest.raises(ValueError, match="log-transformed"):
        calls[function]()


@pytest.mark.parametrize("matrix", [np.full((5, 5), "1"), np.ones((5, 5), complex), np.ones(5)])
def test_what_is_not_a_matrix_of_numbers(matrix):
    with pytest.raises(ValueError, match="Counts must be"):
        psne_sc.PSNE().fit(matrix)
