"""Map quality on real counts: beside the peers, and with parts of the method taken out."""

import common
import methods
import pandas as pd

SEEDS = range(3)
PEERS = {"scanpy UMAP": methods.scanpy_umap, "Pearson + t-SNE": methods.pearson_tsne}
OURS = {
    "p-SNE": methods.psne(),
    "last phase plain Hellinger": methods.psne_ending_with(kl=False),
    "last phase KL": methods.psne_ending_with(kl=True),
    'flavor="counts"': methods.psne(flavor="counts"),
    'flavor="paper"': methods.psne(flavor="paper"),
}
COMPARED = ["p-SNE", *PEERS]
PICTURED = ["pbmc_facs", "paul15", "worm_neuron", "pollen_smarter", "newsgroups20"]


def main() -> None:
    rows, maps = [], {}
    for case, adata in common.cases(common.data_folder(__doc__)):
        labels = common.codes(adata)
        for name, method in (OURS | PEERS).items():
            for seed in SEEDS:
                points = method(adata.copy(), seed)
                scores = common.accuracy(points, labels), common.ari(points, labels)
                rows.append((case, name, seed, *scores))
                maps.setdefault((case, name), (points, labels, scores[0]))
        print(case, flush=True)

    runs = pd.DataFrame(rows, columns=["case", "method", "seed", "accuracy", "ARI"])
    means = runs.groupby(["method", "seed"], sort=False)[["accuracy", "ARI"]].mean()
    overall = means.groupby("method", sort=False).agg(common.mean_and_spread)
    for measure in ("accuracy", "ARI"):
        table = runs.pivot_table(measure, "case", "method", common.mean_and_spread, sort=False)
        table.loc["**mean**"] = overall[measure]
        common.write_table(f"quality_{measure.lower()}", table[COMPARED])
    common.write_table("ablation", overall.loc[list(OURS)[1:]].rename_axis("change"))

    known = list(runs["case"].unique())
    shown = [case for case in PICTURED if case in known] or known[:5]
    figure, axes = common.panels(len(shown), len(COMPARED))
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
