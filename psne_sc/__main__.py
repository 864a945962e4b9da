"""``python -m psne_sc`` maps the example cells, to show that the install works."""

import argparse

from matplotlib.figure import Figure

from . import datasets, pl, tl


def main() -> None:
    parser = argparse.ArgumentParser("python -m psne_sc", description="Map 700 real blood cells.")
    parser.add_argument("picture", nargs="?", default="psne_pbmc.png", help="the file to write")
    path = parser.parse_args().picture
    adata = datasets.pbmc()
    tl.psne(adata)
    figure = pl.psne(adata, color="label", title="700 blood cells", return_fig=True)
    assert isinstance(figure, Figure)
    figure.savefig(path, dpi=130, bbox_inches="tight")
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
