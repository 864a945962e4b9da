"""Tell of columns that are not genes, and of rows that are not cells, mostly by their names."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Array, evenly_spaced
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

# Whole names, in any case. R and Seurat rewrite "_" and "-", so "." stands for either.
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
# The same words as whole names of rows. Samples may be far too many for a pattern.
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


@dataclass(frozen=True)
class FeatureTypes:
    """A column of `var` that tells each feature's kind of measurement."""

    values: pd.Series
    recipe: str  # Code for the mask of one type, with {} for the type.


@dataclass(frozen=True)
class NamedMatrix:
    """Counts with their names, and the code by which the user reaches them."""

    matrix: Any
    samples: pd.Index
    features: pd.Index
    owner: str  # Such as "adata" or "X".
    feature_code: str  # Such as "adata.raw.var_names".
    leave_out: str  # How to apply a mask, with {} for it.
    types: tuple[FeatureTypes, ...] = ()

    def warnings(self, used: Array) -> Iterator[str | None]:
        """Yield the warnings that apply if only these features are used."""
        if is_transposed(self.samples, self.features):
            yield (
                f"`{self.owner}` looks transposed: its features are named like "
                f"{self.features[0]!r}, and its samples like {self.samples[0]!r}. Cells must be "
                f"rows, and genes columns. If they are not, pass `{self.owner}.T`."
            )
            return
        mixed = [warning for types in self.types if (warning := self._mixed_types(types, used))]
        yield from mixed
        yield self._not_genes(used, (_CONTROLS, _TAGS) if mixed else ())
        yield self._not_samples()

    def _mixed_types(self, types: FeatureTypes, used: Array) -> str | None:
        sizes = types.values[used].dropna().astype(object).value_counts()
        if len(sizes) < 2 or are_biotypes(sizes.index):
            return None
        main = next((k for k in sizes.index if _EXPRESSION.fullmatch(str(k))), sizes.index[0])
        listed = ", ".join(f"{size:,} {kind!r}" for kind, size in sizes.iloc[:5].items())
        key = f"`modality_key={types.values.name!r}`"
        offer = f"To use each type as a modality, pass {key}. " * (self.owner == "adata")
        return (
            f"The features are of mixed types (`var[{types.values.name!r}]`: {listed}). A few "
            f"hashtags or antibodies can outweigh all the genes, and split every cell type. {offer}"
            f"To use one type, {self._advice(types.recipe.replace('{}', repr(main)), used)}"
        )

    def _not_genes(self, used: Array, warned_of: tuple[str, ...]) -> str | None:
        if self.features.inferred_type != "string" or _are_words(self.features):
            return None
        found = {}
        for pattern in _KINDS:
            some = np.flatnonzero(used & _matches(self.features, pattern))
            # A kind that makes up most of the features is what the user set out to map.
            if pattern in warned_of or not 0 < len(some) < used.sum() / 2:
                continue
            if pattern in (_UNASSIGNED, _ANNOTATIONS) or self._share(some, used) >= _LEAST_SHARE:
                found[pattern] = self.features[some]
        if not found:
            return None
        names = [str(name) for some in found.values() for name in some]
        mask = f"~{self.feature_code}.isin({names})"
        if len(names) > _MOST_LISTED:
            mask = f"~{self.feature_code}.str.fullmatch(r'{_covering(found)}', case=False)"
        listed = "; ".join(
            f"{_KINDS[pattern]} ({len(some):,}, such as {some[0]!r})"
            for pattern, some in found.items()
        )
        return (
            f"Some features seem not to be genes: {listed}. They count towards each sample's "
            "depth, and can part samples by how they were prepared. To leave them out, "
            + self._advice(mask, used)
        )

    def _not_samples(self) -> str | None:
        if self.samples.dtype.kind in "iuf" or isinstance(self.samples, pd.MultiIndex):
            return None
        names = [str(name) for name in self.samples[self.samples.isin(_NOT_SAMPLES)]]
        if not names or _are_words(self.samples):
            return None
        rows = "index" if self.feature_code.endswith("columns") else "obs_names"
        return (
            f"The rows {names} seem to be totals or annotations of the genes, as featureCounts "
            f"writes them, not samples. Pass `{self.owner}[~{self.owner}.{rows}.isin({names})]`."
        )

    def _share(self, some: Array, used: Array) -> float:
        """The share of the used features' counts that some of them hold."""
        counts = some_rows(self.matrix)
        totals = np.bincount(counts.indices, counts.data, len(used))
        return float(totals[some].sum() / (totals[used].sum() or 1))

    def _advice(self, mask: str, used: Array) -> str:
        ending = "." if used.all() else ", joined to any present mask with `&`."
        return self.leave_out.replace("{}", mask) + ending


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


def _covering(found: dict[str, pd.Index]) -> str:
    """A short pattern for the names: their numbers vary, and the rest is spelt out."""
    forms = dict.fromkeys(
        re.sub(r"\d+", r"\\d+", re.escape(name).replace("'", "."))
        for names in found.values()
        for name in names
    )
    return f"(?:{'|'.join(forms if len(forms) <= 2 * _MOST_LISTED else found)})"
