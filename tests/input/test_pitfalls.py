"""Valid input that would spoil a map gets a warning that says what to pass."""

import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import clustered, embed

import psne_sc
from psne_sc._input.checks import pitfalls
from psne_sc._input.checks.features import feature_warnings
from psne_sc._input.read.dataset import read
from psne_sc._input.read.matrix import of_array
from psne_sc._input.read.select import select

TYPES = np.repeat(["Gene Expression", "Multiplexing Capture"], [116, 4])


def quick(adata, **options):
    return embed(adata, max_iter=1, **options)


def warnings(data, **options):
    """The warnings of a call, without its work."""
    selection = (
        select(read(data), options) if isinstance(data, ad.AnnData) else of_array(data, options)
    )
    (only,) = selection.parts.values()
    return [*selection.warnings, *only.warnings, *filter(None, feature_warnings(only))]


def advice(message, **names):
    """Run the last piece of code in a message."""
    return eval(re.findall("`(?:mask_var=)?(.*?)`", message.split(", joined")[0])[-1], names)


def barcodes(n):
    return ["".join(row) + "-1" for row in np.random.default_rng(0).choice(list("ACGT"), (n, 16))]


def totals(*groups):
    rng = np.random.default_rng(0)
    return np.concatenate([rng.poisson(mean * rng.lognormal(0, 0.5, n)) for n, mean in groups])


@pytest.mark.parametrize(
    ("groups", "is_unfiltered"),
    [
        ([(700, 500), (9000, 2)], True),
        ([(1000, 5000), (60_000, 40), (300_000, 1)], True),
        ([(700, 500), (50, 2)], False),
        ([(5000, 7)], False),  # An imaging panel.
        ([(9000, 0.3), (300, 30)], False),  # Spike bins with bursts.
        ([(5000, 7), (5, 1e7)], False),
        ([(500, 50), (500, 50_000)], False),
        ([(100, 500_000), (900, 2000)], False),  # Reads beside molecules.
    ],
    ids=str,
)
def test_which_depths_look_unfiltered(groups, is_unfiltered):
    assert (pitfalls.unfiltered(totals(*groups)) is not None) == is_unfiltered


@pytest.mark.filterwarnings("ignore:.*no counts")
def test_an_unfiltered_matrix():
    with pytest.warns(UserWarning, match="looks unfiltered.*filter_cells"):
        quick(clustered(300, depth=np.where(np.arange(300) < 50, 600, 2)))


@pytest.mark.parametrize(
    ("column", "place"), [("feature_types", "X"), ("feature_type", "raw"), ("modality", "bare raw")]
)
def test_mixed_feature_types_name_a_mask_that_works(adata, column, place):
    adata.var_names = [*adata.var_names[:116], "HTO1", "HTO2", "HTO3", "HTO4"]
    adata.raw = adata.copy()
    adata.var[column] = TYPES
    if place == "raw":
        adata.raw = adata.copy()
        adata = adata[:, :50].copy()
    (message,) = warnings(adata, use_raw=place != "X")
    assert "4 'Multiplexing Capture'" in message
    mask = advice(message, adata=adata)
    np.testing.assert_array_equal(mask, np.arange(120) < 116)
    assert not warnings(adata, use_raw=place != "X", mask_var=mask)


@pytest.mark.parametrize(
    ("names", "kind"),
    [
        (["__no_feature", "__ambiguous", "__too_low_aQual", "__alignment_not_unique"], "tallies"),
        (["X__no_feature", "--not-aligned", "no_feature"], "tallies"),
        (["N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"], "tallies"),
        (["Total"], "totals"),
        (["nCount_RNA", "percent.mt", "Unnamed: 0", "Length"], "totals"),
        ([f"ERCC-{i:05}" for i in range(20)], "spike-ins"),
        (["ERCC.00002", "ERCC_00003", "gERCC-00004", "SIRV101", "RNA_SPIKE_1"], "spike-ins"),
        (["NegControlProbe_00042", "BLANK_0006", "Blank-12", "NegPrb3", "Negative1"], "control"),
        ([f"{a}{b}_TotalSeqB" for a in "ABCDE" for b in "ABCD"], "antibodies"),
        (["__no_feature", *(f"ERCC-{i:05}" for i in range(9))], "tallies.*spike-ins"),
    ],
    ids=lambda value: value[0][:12],
)
def test_features_that_are_not_genes_name_a_mask_that_works(adata, names, kind):
    genes = ["ERCC1", "ERCC6L2", "NEGR1", "SUMO1", "Sirt1", "END3", "Start1", "STRA6", "BATF"]
    adata.var_names = [*genes, *adata.var_names[len(genes) : -len(names)], *names]
    expected = np.arange(120) < 120 - len(names)
    (message,) = warnings(adata)
    assert re.search(kind, message)
    np.testing.assert_array_equal(advice(message, adata=adata), expected)
    assert not warnings(adata, mask_var=expected)
    (message,) = warnings(table := adata.to_df())
    assert advice(message, X=table).equals(table.loc[:, expected])


def test_faint_spike_ins_words_and_a_panel_of_antibodies_pass(adata):
    adata.var_names = [f"{name}_TotalSeqB" for name in adata.var_names]
    assert not warnings(adata)
    adata.var_names = ["total", "length", *("a" * length for length in range(1, 119))]
    assert not warnings(adata)
    faint = np.argsort(adata.X.sum(axis=0).A1)[:5]
    adata.var_names = [f"ERCC-{i:05}" if i in faint else f"g{i}" for i in range(120)]
    assert not warnings(adata)


def test_annotations_among_the_samples(adata):
    adata.obs_names = ["Length", *adata.obs_names[1:-1], "total"]
    assert advice(*warnings(adata), adata=adata).obs_names.equals(adata.obs_names[1:-1])
    assert advice(*warnings(adata.to_df()), X=adata.to_df()).index.equals(adata.obs_names[1:-1])


@pytest.mark.parametrize(
    ("cells", "genes"),
    [
        (barcodes(240), None),
        ([f"run2_{name}" for name in barcodes(240)], None),
        ([f"well{i}.bam" for i in range(240)], None),
        (None, [f"ENSMUSG{i:011}" for i in range(120)]),
        (None, ["Actb", "Rpl13", "mt-Co1", *(f"g{i}" for i in range(117))]),
        ([f"RPL{i}" for i in range(240)], [f"RPS{i}" for i in range(120)]),  # By knocked-out gene.
        (barcodes(240), barcodes(120)),  # Lineage barcodes.
    ],
    ids=range(7),
)
def test_transposed_tables(adata, cells, genes):
    table = pd.DataFrame(adata.X.toarray(), cells, genes)
    assert not warnings(table)
    assert ["`X.T`" in warning for warning in warnings(table.T)] == [True] * (not (cells and genes))


def test_every_call_warns_of_the_features_that_it_uses(adata):
    adata.var_names = [*adata.var_names[:-1], "__no_feature"]
    model = psne_sc.PSNE(max_iter=1)
    for call in (
        lambda: psne_sc.tl.psne(adata, max_iter=1),
        lambda: psne_sc.tl.ingest(adata, adata, copy=True),
        lambda: model.fit(adata.to_df()),
        lambda: model.transform(adata.to_df()),
    ):
        with pytest.warns(UserWarning, match="not to be genes.*'__no_feature'"):
            call()
    psne_sc.tl.psne(adata, mask_var=np.arange(120) < 119, max_iter=1)
    psne_sc.tl.ingest(adata, adata, copy=True)
    psne_sc.get.rates(adata, "g0")
    adata.obs_names = barcodes(240)
    with pytest.raises(ValueError, match="look transposed"):
        psne_sc.tl.ingest(ad.AnnData(adata.to_df().T), adata)


def test_genes_are_advised_among_more_peaks(adata):
    adata.var["feature_types"] = np.repeat(["Gene Expression", "Peaks"], [20, 100])
    with pytest.warns(UserWarning, match="== 'Gene Expression'"):
        psne_sc.pp.neighbors(adata)


def test_biotypes_are_one_type(adata):
    adata.var["feature_type"] = ["protein_coding", "lncRNA", "IG_C_gene"] * 40
    assert not warnings(adata)


def test_the_highly_variable_flag_is_told_when_it_was_not_asked_for(adata):
    plain = quick(adata)
    adata.var["highly_variable"] = np.arange(120) < 50
    with pytest.warns(UserWarning, match='50 of 120.*mask_var=None.*mask_var="highly_variable"'):
        flagged = quick(adata)
    np.testing.assert_array_equal(quick(adata, mask_var="highly_variable"), flagged)
    np.testing.assert_array_equal(quick(adata, mask_var=None), plain)
    np.testing.assert_array_equal(quick(adata[:, :50]), flagged)  # Nothing is left out.


@pytest.mark.parametrize(
    ("values", "looks"),
    [
        (np.arange(240).astype(str), "a barcode"),
        ((np.arange(240) // 2).astype(str), "a barcode"),
        (np.arange(240) % 30 / 7, "a continuous"),
        (np.random.default_rng(0).poisson(60, 240), "a continuous"),
    ],
    ids=range(4),
)
def test_columns_that_are_not_batches(adata, values, looks):
    adata.obs["batch"] = values
    assert f"looks like {looks}" in warnings(adata, batch_key="batch")[0]
    assert re.match(f"`batches` has .* looks like {looks}", *warnings(adata.X, batch_key=values))


@pytest.mark.parametrize("values", [np.arange(240) % 30, np.arange(240) // 80 / 2], ids=range(2))
def test_small_batches_and_doses_are_batches(adata, values):
    adata.obs["batch"] = values
    assert not warnings(adata, batch_key="batch")
