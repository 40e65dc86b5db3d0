"""The linear relations between columns, which leave their coefficients unidentified."""

import numpy as np
from scipy.linalg import qr, solve

from .._data.span import NEGLIGIBLE, Span
from .._utils.statistics import root_mean_square
from .._utils.typing import Index

# This changes which warnings are given.
# A relation is exact if it holds to this number of rounding errors of the entries of X.
_ROUNDINGS = 100


def redundant_columns(span: Span, wanted: Index) -> Index:
    """Return few columns without which the other `wanted` ones are identified.

    Pivoting takes the columns with the largest coefficients. Among the dummies of a factor that is
    the commonest category, which is the best one to compare the others with.
    """
    null = span.relations
    if not null[:, wanted].any():
        return np.empty(0, dtype=np.intp)
    # Of columns that are equally good, the later one goes, whatever the rounding errors are.
    preference = 1 + NEGLIGIBLE * np.linspace(0, 1, null.shape[1])
    orthonormal = qr(null.T, mode="economic")[0].T
    chosen = qr(orthonormal * preference, mode="r", pivoting=True)[1][: len(null)]
    involves_wanted = np.abs(solve(null[:, chosen], null[:, wanted])).max(axis=1) > NEGLIGIBLE
    return np.sort(chosen[involves_wanted])


def nearly_determined(span: Span) -> Index:
    """Return the columns that the basis leaves out although the others do not quite determine them.

    The basis comes from a Gram matrix, which has half of the digits of X. A residual that is
    computed from X itself has them all.
    """
    design, rows, left_out = span.design, span.rows, span.left_out
    sizes = 1 + np.abs(design.on_usable(design.centre)) * design.inv_scale

    def is_inexact(columns: Index) -> bool:
        coef = np.zeros(design.n_columns)
        coef[columns] = np.random.default_rng(0).uniform(1, 2, len(columns))
        # Each pass removes most of the error that the one before has left.
        for _ in range(3):
            coef -= span.to_columns @ span.products(rows.weighted(design.matvec(coef)))
        rounding = _ROUNDINGS * np.finfo(float).eps * np.abs(coef) @ sizes
        return bool(root_mean_square(design.matvec(coef)) > rounding)

    # One random combination clears all columns at once, which is the usual case.
    if not len(left_out) or not is_inexact(left_out):
        return left_out[:0]
    return left_out[[is_inexact(column) for column in left_out[:, None]]]
