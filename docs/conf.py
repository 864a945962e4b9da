import shutil
import sys
from pathlib import Path

import psne_sc
from psne_sc._docs import GROUPS

project = "psne_sc"
author = "The psne_sc developers"
copyright = "2026, the psne_sc developers"
release = psne_sc.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme = "furo"
default_role = "literal"
autodoc_typehints = "none"
napoleon_use_ivar = True
# What a call returns is free text, as in scanpy.
napoleon_custom_sections = ["Returns", *((title, "params_style") for title in GROUPS)]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2

# Every build runs the tutorials, and fails if one does.
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_in_temp = True
nb_execution_timeout = 600
# Python 3.11 has no recent pertpy.
nb_execution_excludepatterns = ["case_control.ipynb"] if sys.version_info < (3, 12) else []
nb_merge_streams = True
here = Path(__file__).parent
shutil.copytree(here.parent / "tutorials", here / "tutorials", dirs_exist_ok=True)


def setup(app):
    """The pages link to the tutorials where the repository has them, and Sphinx to their copies."""

    def relink(_app, _name, source):
        source[0] = source[0].replace("](../tutorials/", "](tutorials/")

    app.connect("source-read", relink)
