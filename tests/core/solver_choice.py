"""Make a loss use given solvers only, so that no other one can hide a failure."""

from sklearn_rank._losses.quantile import QuantileDatafit
from sklearn_rank._losses.rank import RankDatafit
from sklearn_rank._losses.squares import SqrtDatafit, SquaredDatafit

DATAFITS = {
    "rank": RankDatafit,
    "quantile": QuantileDatafit,
    "sqrt": SqrtDatafit,
    "squares": SquaredDatafit,
}


def use_only(monkeypatch, loss, *solvers):
    """Replace the solvers of this loss, for cold and warm starts alike."""
    monkeypatch.setattr(DATAFITS[loss], "choose_solvers", staticmethod(lambda *_, **__: solvers))
