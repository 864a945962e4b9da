"""Tell of columns that are not genes, and of rows that are not cells, mostly by their names."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Array, evenly_spaced
from ..selection import Matrix
from ..sources import some_rows

_NAMES_TO_JUDGE = 2000
_LEAST_SHARE = 0.01  # Features with less of the counts leave the map as it is.
_MOST_LISTED = 8

_TYPE_COLUMN = re.compile(r"(feature|library|data).?(types?|class)|modalit(y|ies)|assays?", re.I)
_EXPRESSION = re.compile(
    r"(gene.?)?expression|gex|(m|s[cn])?rna(.?seq)?|genes?|transcript.*|(un)?spliced", re.I
)
# CELLxGENE keeps the genes' biotypes under "feature_type". They are all one measurement.
_BIOTYPE = re.compile(r"protein.coding|li?ncRNA|.*pseudogene", re.I)

# Whole names, in any case. R and Seurat rewrite "_" and "-", so "." stands for either. No pattern
# may ask for a digit other than 0: see `_without_numbers`.
_UNASSIGNED = (
    r"(?:X?[_-]{2}|N.)?(?:no.?feature|ambiguous|too.low.aQual|not.aligned|alignment.not.unique)"
    r"(?:\[.*)?|N.(?:unmapped|multimapping)|Unassigned[_.-](?!codeword)[a-z_]+"
)
_ANNOTATIONS = (
    r"(?:grand.|row.?|col.?)?(?:total|sum)s?(?:.?(?:counts?|reads|umis?))?|lib(?:rary)?.?size"
    r"|n.?(?:counts?|genes?|umis?|features?)(?:.RNA|.by.counts)?|(?:percent|pct.counts).mt"
    r"|(?:gene.|effective.)?length|start|end|chr|strand|gene.?id|Unnamed: 0|index"
    r"|(?:seurat.)?clusters?|leiden|louvain|batch|label"
)
_SPIKE_INS = r"(?:.*[_-])?g?ERCC.?\d{5}.*|SIRV.?\d+|(?:RNA.)?spike.?in.*|RNA.spike.\d+"
_CONTROLS = r"Neg(?:Control|Prb|Probe|ative.?\d).*|Blank.?\d+|(?:System|False)Co.*|.*Codeword.\d+"
# The worm has genes named adt-1 to adt-3, and plants have CMO1.
_TAGS = (
    r".*TotalSeq.*|.*[_.-](?:ADT|HTO)|ADT[_.-](?!\d$).*|HTO[_.-].*|(?:HTO|Hashtag).?\d+|CMO.?\d{3}"
)
_KINDS = {
    _UNASSIGNED: "tallies of unassigned reads",
    _ANNOTATIONS: "totals or annotations",
    _SPIKE_INS: "spike-ins",
    _CONTROLS: "control probes",
    _TAGS: "antibodies or hashtags",
}
# Rows that are annotations. They are listed, since a pattern is slow on millions of samples.
_NOT_SAMPLES = [
    spelt(word)
    for word in ("chr", "start", "end", "strand", "length", "gene_length", "total", "totals", "sum")
    for spelt in (str.lower, str.upper, str.title)
] + ["Grand Total", "Unnamed: 0", "total_counts", "effective_length", "Geneid"]

_BARCODE = re.compile(r"(?<![ACGT])[ACGT]{8,32}(?![ACGT])|^[a-p]{8}-\d+$|\.[bs]am$")
_OF_GENES = (
    r"ENS[A-Z]*[GT]\d{11}.*|FBgn\d+|WBGene\d+|AT\dG\d{5}|ACTB|GAPDH|MALAT1|MT-\w+"
    r"|(?:RP[LS]|ZNF|ZFP|TMEM|SOX|KRT|CXCL|FOX[A-Z]|HOX[A-D]|(?:SLC|COL)\d+A)\d+"
)
_OF_GENES_OR_PEAKS = _OF_GENES + r"|chr\w+[:_-]\d+[_-]\d+"
_FEWEST_GENES = 3  # These families hold about one gene in twelve.


def feature_warnings(matrix: Matrix) -> Iterator[str | None]:
    """Yield the warnings about the features that are used, and about the samples."""
    if is_transposed(matrix.sample_names, matrix.gene_names):
        yield (
            f"`{matrix.code}` looks transposed: its features are named like "
            f"{matrix.gene_names[0]!r}, and its samples like {matrix.sample_names[0]!r}. Cells "
            f"must be rows, and genes columns. If they are not, pass `{matrix.code}.T`."
        )
        return
    mixed = [warning for each in matrix.types if (warning := _mixed_types(matrix, *each))]
    yield from mixed
    yield _not_genes(matrix, (_CONTROLS, _TAGS) if mixed else ())
    yield _not_samples(matrix)


def _mixed_types(matrix: Matrix, types: pd.Series, recipe: str) -> str | None:
    sizes = types[matrix.used].dropna().astype(object).value_counts()
    if len(sizes) < 2 or are_biotypes(sizes.index):
        return None
    main = next((k for k in sizes.index if _EXPRESSION.fullmatch(str(k))), sizes.index[0])
    listed = ", ".join(f"{size:,} {kind!r}" for kind, size in sizes.iloc[:5].items())
    key = f"`modality_key={types.name!r}`"
    offer = f"To use each type as a modality, pass {key}. " * (matrix.code == "adata")
    return (
        f"The features are of mixed types (`var[{types.name!r}]`: {listed}). A few "
        f"hashtags or antibodies can outweigh all the genes, and split every cell type. {offer}"
        f"To use one type, {_advice(matrix, recipe.replace('{}', repr(main)))}"
    )


def _not_genes(matrix: Matrix, warned_of: tuple[str, ...]) -> str | None:
    if matrix.gene_names.inferred_type != "string" or _are_words(matrix.gene_names):
        return None
    found = {}
    codes, forms = _without_numbers(matrix.gene_names)
    suspects = np.flatnonzero(matrix.used & _matches(forms, "|".join(_KINDS))[codes])
    for pattern in _KINDS:
        some = suspects[_matches(matrix.gene_names[suspects], pattern)]
        # A kind that makes up most of the features is what the user set out to map.
        if pattern in warned_of or not 0 < len(some) < matrix.used.sum() / 2:
            continue
        if pattern in (_UNASSIGNED, _ANNOTATIONS) or _share(matrix, some) >= _LEAST_SHARE:
            found[pattern] = matrix.gene_names[some]
    if not found:
        return None
    raw = ".raw" * bool(matrix.options.get("use_raw"))
    code = "X.columns" if matrix.code == "X" else f"{matrix.code}{raw}.var_names"
    names = [str(name) for some in found.values() for name in some]
    mask = f"~{code}.isin({names})"
    if len(names) > _MOST_LISTED:
        mask = f"~{code}.str.fullmatch(r'{_covering(found)}', case=False)"
    listed = "; ".join(
        f"{_KINDS[pattern]} ({len(some):,}, such as {some[0]!r})" for pattern, some in found.items()
    )
    return (
        f"Some features seem not to be genes: {listed}. They count towards each sample's "
        "depth, and can part samples by how they were prepared. To leave them out, "
        + _advice(matrix, mask)
    )


def _not_samples(matrix: Matrix) -> str | None:
    if matrix.sample_names.dtype.kind in "iuf" or isinstance(matrix.sample_names, pd.MultiIndex):
        return None
    names = [str(name) for name in matrix.sample_names[matrix.sample_names.isin(_NOT_SAMPLES)]]
    if not names or _are_words(matrix.sample_names):
        return None
    rows = "index" if matrix.code == "X" else "obs_names"
    return (
        f"The rows {names} seem to be totals or annotations of the genes, as featureCounts "
        f"writes them, not samples. Pass `{matrix.code}[~{matrix.code}.{rows}.isin({names})]`."
    )


def _share(matrix: Matrix, some: Array) -> float:
    """The share of the used features' counts that some of them hold."""
    counts = some_rows(matrix.values)
    totals = np.bincount(counts.indices, counts.data, len(matrix.used))
    return float(totals[some].sum() / (totals[matrix.used].sum() or 1))


def _advice(matrix: Matrix, mask: str) -> str:
    ending = "." if matrix.used.all() else ", joined to any present mask with `&`."
    if matrix.code == "X":
        return f"fit on `X.loc[:, {mask}]`{ending}"
    return f"make the map, graph or markers with `mask_var={mask}`{ending}"


def are_biotypes(kinds: Iterable[Any]) -> bool:
    """Whether types of features are those of genes, and not of measurements."""
    return any(_BIOTYPE.fullmatch(str(kind)) for kind in kinds)


def is_expression(modality: str, features: pd.Index) -> bool:
    """Whether a modality, or some of its features, are named like gene expression."""
    return _EXPRESSION.fullmatch(modality) is not None or _are_genes(features, _OF_GENES)


def type_columns(names: Iterable[Any]) -> list[str]:
    """Return those of the columns of `var` that may tell each feature's kind of measurement."""
    return [name for name in names if isinstance(name, str) and _TYPE_COLUMN.fullmatch(name)]


def is_transposed(samples: pd.Index, features: pd.Index) -> bool:
    """Whether cells' names are on the features' side alone, or genes' on the samples' side."""
    if _are_genes(features):
        return False
    return _are_genes(samples) or (are_barcodes(features) and not are_barcodes(samples))


def are_barcodes(names: pd.Index) -> bool:
    """Whether most names are those of cells or of their files of reads."""
    return bool(np.mean([_BARCODE.search(name) is not None for name in _some(names)]) > 0.5)


def _are_genes(names: pd.Index, pattern: str = _OF_GENES_OR_PEAKS) -> bool:
    return bool(_matches(pd.Index(_some(names), dtype=object), pattern).sum() >= _FEWEST_GENES)


def _are_words(names: pd.Index) -> bool:
    """In a vocabulary, "total" and "length" are features like any other."""
    return bool(np.mean([n.replace(" ", "").isalpha() and n.islower() for n in _some(names)]) > 0.8)


def _some(names: pd.Index) -> list[str]:
    return [str(name) for name in names[evenly_spaced(len(names), _NAMES_TO_JUDGE)].tolist()]


def _matches(names: pd.Index, pattern: str) -> Array:
    return np.asarray(names.str.fullmatch(f"(?:{pattern})", case=False, na=False), bool)


def _without_numbers(names: pd.Index) -> tuple[Array, pd.Index]:
    """Return codes for the names' distinct forms, with 0 for each digit. They are far fewer."""
    text = "\n".join([str(name).replace("\n", " ") for name in names.tolist()])
    forms = text.translate(str.maketrans("123456789", "000000000")).split("\n")
    return pd.Index(forms, dtype=object).factorize()


def _covering(found: dict[str, pd.Index]) -> str:
    """A short pattern for the names: their numbers vary, and the rest is spelt out."""
    forms = dict.fromkeys(
        re.sub(r"\d+", r"\\d+", re.escape(name).replace("'", "."))
        for names in found.values()
        for name in names
    )
    return f"(?:{'|'.join(forms if len(forms) <= 2 * _MOST_LISTED else found)})"
