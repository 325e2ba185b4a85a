"""Print pip constraints that hold every dependency at the lowest version that it may have."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
for requirement in (*project["dependencies"], *project["optional-dependencies"]["cli"]):
    print(requirement.replace(">=", "=="))
