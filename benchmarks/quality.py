"""Map quality on real counts: beside the peers, and with parts of the method taken out."""

import common
import methods
import pandas as pd

N_SEEDS = 3  # For the default. Every other method runs once.
PEERS = {
    "scanpy UMAP": methods.scanpy_umap,
    "scaled UMAP": methods.scaled_umap,
    "Pearson + t-SNE": methods.pearson_tsne,
    "PaCMAP": methods.log_pacmap,
    "PHATE": methods.log_phate,
}
OURS = {
    "p-SNE": methods.psne(),
    "no stress between regions": methods.psne_with(STRESS_SPRING=0, STRESS_SPRING_IF_SAMPLED=0),
    "last phase plain Hellinger": methods.psne_with(FINAL_ATTRACTION=1.0),
    'flavor="counts"': methods.psne(flavor="counts"),
    'flavor="paper"': methods.psne(flavor="paper"),
}
COMPARED = ["p-SNE", *PEERS]
NOT_SINGLE_CELL_RNA = ("newsgroups", "spikes", "visium", "snare", "starmap", "seqfish")
PICTURED = ["pbmc_facs", "paul15", "zeisel_cortex", "worm_neuron", "newsgroups20"]
MEASURES = ["accuracy", "ARI", "silhouette", "kinship"]


def write_tables(runs: pd.DataFrame) -> None:
    tables = {name: runs.pivot_table(name, "case", "method", sort=False) for name in MEASURES}
    accuracy = tables["accuracy"]
    common.write_table("quality_cases", accuracy[COMPARED].map("{:.3f}".format))
    is_rna = ~accuracy.index.str.startswith(NOT_SINGLE_CELL_RNA)
    is_whole = is_rna & ~accuracy.index.str.contains("@")
    parts = {
        f"accuracy, all {len(accuracy)} cases": accuracy,
        f"single-cell RNA, {is_rna.sum()} cases": accuracy[is_rna],
        f"of those, not thinned, {is_whole.sum()} cases": accuracy[is_whole],
    } | {f"{name}, {len(tables[name])} cases": tables[name] for name in MEASURES[1:]}
    summary = {
        name: part[COMPARED].assign(**{"best peer of each case": part[list(PEERS)].max(axis=1)})
        for name, part in parts.items()
    }
    means = pd.DataFrame({name: part.mean() for name, part in summary.items()}).T
    common.write_table("quality_means", means.map("{:.3f}".format))
    changes = pd.DataFrame({name: table.mean() for name, table in tables.items()}).loc[
        list(OURS)[1:]
    ]
    common.write_table("ablation", changes.map("{:.3f}".format).rename_axis("change"))


def main() -> None:
    rows, maps = [], {}
    for case, adata in common.cases(common.data_folder(__doc__)):
        labels = common.codes(adata)
        for name, method in (OURS | PEERS).items():
            for seed in range(N_SEEDS if name == "p-SNE" else 1):
                points = method(adata.copy(), seed)
                scores = (
                    common.accuracy(points, labels),
                    common.ari(points, labels),
                    common.silhouette(points, labels),
                    common.kinship(points, adata.X, labels),
                )
                rows.append((case, name, *scores))
                maps.setdefault((case, name), (points, labels, scores[0]))
        print(case, flush=True)
    write_tables(runs := pd.DataFrame(rows, columns=["case", "method", *MEASURES]))

    known = list(runs["case"].unique())
    shown = [case for case in PICTURED if case in known] or known[:5]
    figure, axes = common.panels(len(shown), len(COMPARED), 2.3)
    for row, case in zip(axes, shown, strict=True):
        row[0].set_ylabel(case)
        for ax, name in zip(row, COMPARED, strict=True):
            points, labels, accuracy = maps[case, name]
            common.draw(ax, points, labels, f"{name} ({accuracy:.2f})")
    common.write_image("quality", figure)


if __name__ == "__main__":
    main()
