"""Print the lowest version of each dependency that pyproject.toml allows, as pins for pip."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["plot"]:
    if not re.fullmatch(r"[\w-]+>=[\d.]+", requirement):
        raise SystemExit(f"Cannot find the lowest version of {requirement!r}. Write name>=version.")
    print(requirement.replace(">=", "=="))
