"""Print what the named extras of the installed package require, other than the package itself."""

import sys
from importlib.metadata import requires

from packaging.requirements import Requirement

for requirement in map(Requirement, requires("sklearn_rank") or []):
    marker, requirement.marker = requirement.marker, None
    wanted = marker and any(marker.evaluate({"extra": extra}) for extra in sys.argv[1:])
    if wanted and requirement.name.replace("-", "_") != "sklearn_rank":
        print(requirement)
