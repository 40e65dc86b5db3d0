"""The choice of how a convex problem sees X: by its rows, or by a root of its Gram matrix."""

from .._data.design import Design
from .._data.sources import Source
from .._losses.datafit import Datafit
from .._losses.squares import SquaredDatafit
from .._task import Settings
from ..penalties import _Penalty
from .gram import GramProblem
from .problem import ConvexProblem

# These change only speed. The root pays on tables of many thousands of rows. On fewer than
# _LEAST_ROWS, setting it up costs more than it saves.
_LEAST_ROWS = 500
# The least cost of a pass over X, over the Gram matrix's size: 3 rows a column if X is dense.
_LEAST_GAIN = 6
# The most that the Gram matrix may cost, in passes over X: about what it saves a single fit of few
# features, and a path.
_PASSES_OF_A_FIT, _PASSES_OF_A_PATH = 2, 80
# A short path saves this number of passes for each level after its first.
_PASSES_OF_A_LEVEL = 20
# The fixed cost of setting up the root, in entries of X. The passes saved must outweigh it.
_SETUP_WORK = 2e5


def _repays_gram(problem: ConvexProblem, passes: float) -> bool:
    source, n_rows = problem.design.source, problem.design.rows.count
    return (
        isinstance(problem.datafit, SquaredDatafit)
        and len(problem.design.usable) > 0
        and n_rows >= max(_LEAST_ROWS, 2 * source.n_columns)
        and source.scan_work >= _LEAST_GAIN * source.n_columns**2
        and max(source.gram_passes, _SETUP_WORK / source.scan_work) <= passes
    )


def build_problem(
    source: Source, datafit: Datafit, penalty: _Penalty, standardize: bool, settings: Settings
) -> ConvexProblem:
    design = Design.build(source, datafit.rows, datafit.centred, standardize)
    problem = ConvexProblem(design, datafit, penalty, settings)
    return GramProblem(problem) if _repays_gram(problem, _PASSES_OF_A_FIT) else problem


def for_path(problem: ConvexProblem, n_levels: int) -> ConvexProblem:
    """Return the problem in the form that suits this many levels."""
    passes = min(_PASSES_OF_A_FIT + _PASSES_OF_A_LEVEL * (n_levels - 1), _PASSES_OF_A_PATH)
    if not isinstance(problem, GramProblem) and _repays_gram(problem, passes):
        problem = GramProblem(problem)
    if isinstance(problem, GramProblem):
        problem.prepare_for_path()
    return problem
