"""Map quality on real counts: beside the peers, and with parts of the method taken out."""

import common
import methods
import pandas as pd

N_SEEDS = 3  # For the default. Every other method runs once.
PEERS = {
    "scanpy UMAP": methods.scanpy_umap,
    "scaled UMAP": methods.scaled_umap,
    "Pearson + t-SNE": methods.pearson_tsne,
}
OURS = {
    "p-SNE": methods.psne(),
    "last phase plain Hellinger": methods.psne_ending_with(kl=False),
    "last phase KL": methods.psne_ending_with(kl=True),
    'flavor="counts"': methods.psne(flavor="counts"),
    'flavor="paper"': methods.psne(flavor="paper"),
}
COMPARED = ["p-SNE", *PEERS]
NOT_SINGLE_CELL_RNA = ("newsgroups", "spikes", "visium", "snare", "starmap", "seqfish")
PICTURED = ["pbmc_facs", "paul15", "worm_neuron", "pollen_smarter", "newsgroups20"]


def write_tables(runs: pd.DataFrame) -> None:
    accuracy, ari = (
        runs.pivot_table(measure, "case", "method", sort=False) for measure in ("accuracy", "ARI")
    )
    common.write_table("quality_cases", accuracy[COMPARED].map("{:.3f}".format))
    is_rna = ~accuracy.index.str.startswith(NOT_SINGLE_CELL_RNA)
    is_whole = is_rna & ~accuracy.index.str.contains("@")
    parts = {
        f"accuracy, all {len(accuracy)} cases": accuracy,
        f"single-cell RNA, {is_rna.sum()} cases": accuracy[is_rna],
        f"of those, not thinned, {is_whole.sum()} cases": accuracy[is_whole],
        "ARI, all cases": ari,
    }
    summary = {
        name: part[COMPARED].assign(**{"best peer of each case": part[list(PEERS)].max(axis=1)})
        for name, part in parts.items()
    }
    means = pd.DataFrame({name: part.mean() for name, part in summary.items()}).T
    common.write_table("quality_means", means.map("{:.3f}".format))
    changes = pd.DataFrame({"accuracy": accuracy.mean(), "ARI": ari.mean()}).loc[list(OURS)[1:]]
    common.write_table("ablation", changes.map("{:.3f}".format).rename_axis("change"))


def main() -> None:
    rows, maps = [], {}
    for case, adata in common.cases(common.data_folder(__doc__)):
        labels = common.codes(adata)
        for name, method in (OURS | PEERS).items():
            for seed in range(N_SEEDS if name == "p-SNE" else 1):
                points = method(adata.copy(), seed)
                scores = common.accuracy(points, labels), common.ari(points, labels)
                rows.append((case, name, *scores))
                maps.setdefault((case, name), (points, labels, scores[0]))
        print(case, flush=True)
    write_tables(runs := pd.DataFrame(rows, columns=["case", "method", "accuracy", "ARI"]))

    known = list(runs["case"].unique())
    shown = [case for case in PICTURED if case in known] or known[:5]
    figure, axes = common.panels(len(shown), len(COMPARED), 2.7)
    for row, case in zip(axes, shown, strict=True):
        row[0].set_ylabel(case)
        for ax, name in zip(row, COMPARED, strict=True):
            points, labels, accuracy = maps[case, name]
            common.draw(ax, points, labels, f"{name} ({accuracy:.2f})")
    common.write_image("quality", figure)

    figure, axes = common.panels(1, 2, 4.5)
    for ax, name in zip(axes[0], ["scanpy UMAP", "p-SNE"], strict=True):
        points, labels, accuracy = maps[shown[0], name]
        common.draw(ax, points, labels, f"{name}: label accuracy {accuracy:.2f}")
    common.write_image("side_by_side", figure)


if __name__ == "__main__":
    main()
