"""Print pins for the lowest versions that pyproject.toml allows users to have."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
requirements = project["dependencies"] + project["optional-dependencies"]["plot"]
print(*(requirement.partition(",")[0].replace(">=", "==") for requirement in requirements))
