"""Print pip's constraints for the lowest version of each dependency that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + [
    each for extra in ("pandas", "plot", "demo") for each in project["optional-dependencies"][extra]
]:
    print("==".join(re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()))
