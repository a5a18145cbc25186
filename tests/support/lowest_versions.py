"""Print a constraint for each dependency, at the lowest release that pyproject.toml claims."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    extras = [
        x for name, xs in project["optional-dependencies"].items() if name != "dev" for x in xs
    ]
    for requirement in project["dependencies"] + extras:
        name, version = re.match(r"([\w-]+).*?>=([\d.]+)", requirement).groups()
        print(f"{name}=={version}" + ".*" * (version.count(".") == 0))
