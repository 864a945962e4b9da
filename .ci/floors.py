"""Print each dependency of pyproject.toml pinned to its declared minimum, for `pip install`."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
if unbounded := [name for name in project["dependencies"] if ">=" not in name]:
    sys.exit(f"Give these dependencies a minimum version: {', '.join(unbounded)}")
extras = project["optional-dependencies"]
requirements = project["dependencies"] + extras["dask"] + extras["mudata"]
print(*(name.replace(">=", "==") for name in requirements if ">=" in name))
