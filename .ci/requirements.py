"""Print what the named extras of the installed package require, other than the package itself."""

import sys
from importlib.metadata import requires

from packaging.requirements import Requirement


def requirements_of(extra):
    for requirement in map(Requirement, requires("sklearn_rank") or []):
        marker, requirement.marker = requirement.marker, None
        if not (marker and marker.evaluate({"extra": extra})):
            continue
        if requirement.name.replace("-", "_") == "sklearn_rank":
            # An extra can include others, as "doc" includes "recipes".
            for included in requirement.extras:
                yield from requirements_of(included)
        else:
            yield str(requirement)


print(*sorted({line for extra in sys.argv[1:] for line in requirements_of(extra)}), sep="\n")
