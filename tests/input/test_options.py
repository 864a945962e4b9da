"""A wrong option is refused, with the way out, before any work."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from anndata.experimental import AnnCollection
from helpers import embed, run_python, snapshot
from sklearn.base import clone

import psne_sc


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layer": "raw"}, "choices are 'counts'"),
        ({"layer": "counts", "use_raw": True}, "not both"),
        ({"use_raw": True}, "not set"),
        ({"mask_var": "hvg"}, "choices are 'mean'"),
        ({"mask_var": "mean"}, "must be boolean"),
        ({"mask_var": [True]}, "each of the 120 genes"),
        ({"mask_var": ["g1", "g2"]}, r"var_names\.isin"),
        ({"mask_var": np.zeros(120, bool)}, "no genes"),
        ({"flavor": "fast"}, "'fitted', 'counts', 'paper'"),
        ({"n_components": 0}, "from 1 to"),
        ({"n_components": 2.5}, "integer"),
        ({"perplexity": 0}, "at least 1"),
        ({"perplexity": np.nan}, "finite"),
        ({"perplexity": "30"}, "finite number"),
        ({"tightness": 9}, "at least 0.25 and at most 4"),
        ({"group_lasso": -1}, "at least 0"),
        ({"learning_rate": 0}, "greater than 0"),
        ({"momentum": (0.5, 1)}, "less than 1"),
        ({"early_exaggeration": 0.5}, "at least 1"),
        ({"max_iter": 0}, "from 1 to"),
        ({"tol": -1}, "at least 0"),
        ({"init_pos": "spectral"}, "'pca', 'random'"),
        ({"init_pos": np.zeros((240, 3))}, r"\(240, 2\)"),
        ({"init_pos": np.full((240, 2), np.nan)}, "finite"),
        ({"n_top_genes": 0}, "from 1 to"),
        ({"n_factors": 999}, "from 1 to 200"),
        ({"size_factors": "depth"}, "choices are 'label', 'gappy'"),
        ({"size_factors": "label"}, "one number for each"),
        ({"size_factors": "gappy"}, "row 3 has nan"),
        ({"batch_key": "gappy"}, "missing.*first at row 3"),
        ({"batch_key": "donor"}, "choices are 'label'"),
        ({"labels_key": ["label", "type"]}, "'type'.*choices are 'label'"),
        ({"smooth_over": ["gappy", "y"]}, "'y'.*choices are 'label'"),
        ({"smooth_over": np.arange(240)}, "values in a column"),
        ({"smooth_within": ["label"]}, "needs `smooth_over`"),
        ({"random_state": -1}, "at least 0"),
        ({"rng": -1}, "`rng` must be"),
        ({"rng": "seed"}, "`rng` must be"),
        ({"n_jobs": 0}, "at least 1"),
        ({"key_added": "a/b"}, "plain name"),
        ({"copy": "yes"}, "True or False"),
        ({"sharpness": 1}, "use flavor='paper'"),
        ({"epsilon": 0.01}, "flavor='counts' or flavor='paper'"),
        ({"flavor": "counts", "epsilon": 0}, "at least"),
        ({"flavor": "counts", "n_factors": 5}, "use flavor='fitted'"),
        ({"flavor": "counts", "size_factors": "totals"}, "use flavor='fitted'"),
        ({"flavor": "paper", "batch_key": "label"}, "use flavor='fitted'"),
        ({"flavor": "paper", "tightness": 2}, "does not apply"),
        ({"flavor": "paper", "sharpness": 1, "perplexity": 5}, "either"),
    ],
    ids=lambda value: ",".join(value) if isinstance(value, dict) else "",
)
def test_wrong_options(adata, options, message, no_work):
    adata.layers["counts"], adata.var["mean"] = adata.X, 1.0
    adata.obs["gappy"] = np.where(np.arange(240) == 3, np.nan, 1)
    before = snapshot(adata)
    with pytest.raises(ValueError, match=message):
        psne_sc.tl.psne(adata, **options)
    assert snapshot(adata) == before


@pytest.mark.parametrize("key", ["psne", "neighbors", "psne_score", "PSNE"])
def test_rng_is_recorded_as_the_seed_that_repeats_the_run(mapped, key):
    def run(**seed):
        if key == "PSNE":
            model = clone(psne_sc.PSNE(max_iter=2, **seed)).fit(mapped.X)
            return model.params_, model.embedding_.tobytes()
        call = {
            "psne": partial(psne_sc.tl.psne, max_iter=2),
            "neighbors": psne_sc.pp.neighbors,
            "psne_score": partial(psne_sc.tl.score, n_factors=3),
        }[key]
        result = call(mapped, copy=True, **seed)
        return result.uns[key]["params"], snapshot(result)[:4]

    params, _ = found = run(rng=np.random.default_rng(7))
    assert type(params["random_state"]) is int and "rng" not in params
    assert found == run(rng=np.random.SeedSequence(7)) == run(random_state=params["random_state"])
    assert run(rng=7)[0]["random_state"] == 7
    assert type(run()[0]["random_state"]) is int
    with pytest.raises(TypeError, match="not both"):
        run(rng=1, random_state=int(key == "PSNE"))


def test_the_wrong_kind_of_data_is_sent_to_the_right_call(adata):
    with pytest.raises(TypeError, match=r"psne_sc\.PSNE"):
        psne_sc.tl.psne(adata.X)
    with pytest.raises(TypeError, match=r"psne_sc\.tl\.psne"):
        psne_sc.PSNE().fit(adata)
    with pytest.raises(TypeError, match=r"not object\. Pass the array"):
        psne_sc.PSNE().fit(object())
    with pytest.raises(TypeError, match="`batches` takes values, not AnnData"):
        psne_sc.PSNE().fit(adata.X, batches=adata)


def test_every_call_refuses_a_container_with_the_part_to_pass(mapped, no_work):
    def stand_in(name, **parts):
        return type(name, (), parts | {"__getitem__": lambda *_: pytest.fail("it was read")})()

    mapped.raw = mapped.copy()
    fitted = psne_sc.PSNE()
    fitted.embedding_, fitted.params_ = mapped.obsm["X_psne"], {}
    for held, part in [
        (stand_in("MuData", mod={"prot": mapped, "rna": mapped}), r"'prot', 'rna'.*\['rna'\]"),
        (stand_in("SpatialData", tables={"table": mapped}), r"\.tables\['table'\]"),
        (AnnCollection([mapped]), r"concat\(\w+\.adatas\)"),
        (mapped.raw, "use_raw=True"),
        ({"day1": mapped}, r"\['day1'\].*concat"),
        ([mapped, mapped], r"\[0\].*concat"),
        ("cells.h5ad", "read_h5ad"),
        (Path("cells.h5ad"), "read_h5ad"),
    ]:
        for call in (
            psne_sc.tl.psne,
            psne_sc.tl.score,
            psne_sc.pp.neighbors,
            psne_sc.pl.psne,
            psne_sc.pl.cost,
            partial(psne_sc.tl.markers, groupby="label"),
            partial(psne_sc.tl.markers, groupby="label", pvals=True),
            partial(psne_sc.tl.check_clusters, groupby="label"),
            psne_sc.tl.compare,
            psne_sc.pl.check_clusters,
            partial(psne_sc.get.rates, genes="g0"),
            partial(psne_sc.tl.ingest, adata_ref=mapped),
            partial(psne_sc.tl.ingest, mapped),
            psne_sc.PSNE().fit_transform,
            fitted.transform,
        ):
            with pytest.raises(TypeError, match=part):
                call(held)


@pytest.mark.parametrize("flavor", ["fitted", "paper"])
@pytest.mark.parametrize("rate", [1e12, 1e300])
def test_a_diverging_run_says_so(adata, flavor, rate):
    with pytest.raises(ValueError, match=r"diverged.*learning_rate"):
        embed(adata, flavor=flavor, learning_rate=rate)


def test_a_run_whose_cost_rose_says_so(adata):
    with pytest.warns(UserWarning, match="diverged"):
        embed(adata, flavor="paper", learning_rate=1e6)


def test_too_much_work_for_raw_counts(adata, monkeypatch):
    monkeypatch.setattr("psne_sc._input.checks.counts.MOST_COUNTS_WORK", 1e5)
    with pytest.raises(ValueError, match="Use flavor='fitted'"):
        embed(adata, flavor="counts")


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_sizes_past_the_limits_are_refused_under_a_memory_cap():
    result = run_python("""
        import os, resource, psne_sc
        from scipy import sparse
        counts = sparse.eye(300_000, format="csr")
        used = int(open("/proc/self/statm").read().split()[0]) * os.sysconf("SC_PAGE_SIZE")
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**26,) * 2)
        for options in (
            {"flavor": "paper"}, {"flavor": "counts"}, {"n_components": 20}, {"perplexity": 5000}
        ):
            try:
                psne_sc.PSNE(**options).fit(counts)
            except ValueError as error:
                print(error)
    """)
    limits = ["at most 10,000", "at most 200,000", "at most 15,811", "at most 1000"]
    for limit, message in zip(limits, result.stdout.splitlines(), strict=True):
        assert limit in message
