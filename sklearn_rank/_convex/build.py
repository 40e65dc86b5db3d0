"""The choice of how a convex problem sees X."""

from .._data.design import Design
from .._data.sources import Source
from .._task import Settings
from ..penalties import _Penalty
from .families.family import Family
from .problem import ConvexProblem


def build_problem(
    source: Source, family: Family, penalty: _Penalty, standardize: bool, settings: Settings
) -> ConvexProblem:
    design = Design.build(source, family.rows, family.centred, standardize)
    return ConvexProblem(design, family, penalty, settings)


def for_path(problem: ConvexProblem) -> ConvexProblem:
    """Return the problem in the form that suits many levels."""
    return problem
