"""Print the lowest version of each requirement that pyproject.toml allows, as pip's constraints."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for line in project["dependencies"] + [line for name in extras for line in extras[name]]:
    if found := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=(.+)", line):
        print(f"{found[1]}=={found[2]}")
