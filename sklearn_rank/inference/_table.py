"""The table of intervals, and tests of several coefficients at once."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import fdtrc

from .._data.features import Features
from .._data.span import COLLINEAR
from .._utils.pickling import PickledByPublicName
from .._utils.typing import Array, Index
from ._sandwich import root_of

_COLUMNS = ("estimate", "std_error", "lower", "upper", "p_value", "p_adjusted")
_BY_QUANTILE = (*_COLUMNS, "method", "_covariance")
# A table longer than _MOST_PRINTED prints only the rows with the smallest p-values. Several
# quantiles divide those rows between them, but each gets at least _FEWEST_PRINTED.
_MOST_PRINTED, _FEWEST_PRINTED = 60, 10
# This constant affects the results. The inverse of an estimated covariance matrix is unreliable
# unless its variances have this many degrees of freedom per tested feature.
_FREEDOM_TO_INVERT = 3


class Covariance(NamedTuple):
    """The covariance of `estimate / std_error`. Each matrix is stored as a factor R of R R'."""

    robust: Array
    # Up to a factor, the covariance if the errors were independent and identically distributed.
    working: Array
    # The degrees of freedom of each variance, and their upper bounds.
    freedom: Array
    most_freedom: Array
    # The positions of the table's features among those of the model, and the model's names.
    positions: Index
    names: Array

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a plain tuple, so the fields above must keep their order."""
        return tuple, (tuple(self),)

    def p_value(self, rows: Index, statistics: Array) -> float:
        """Return the p-value of the hypothesis that these statistics all have mean 0.

        With enough degrees of freedom, this is a Wald test with Hotelling's T-squared distribution.
        Otherwise it is the test of Brunner, Dette and Munk (1997). Its statistic is a quadratic
        form in the inverse of the working covariance, which is compared with the F distribution
        that matches its moments under the robust covariance.
        """
        robust, working = (root[rows] @ root[rows].T for root in (self.robust, self.working))
        # In an exact fit, the standard errors are raised to a lower bound above the robust ones.
        np.fill_diagonal(robust, 1)
        values, vectors = eigh(working / working.max())
        kept = values > COLLINEAR * values[-1]
        whitening = vectors[:, kept] / np.sqrt(values[kept])
        variances, axes = eigh(whitening.T @ robust @ whitening)
        squares, count = (statistics @ whitening @ axes) ** 2, len(variances)
        freedom = 1 / np.mean(1 / self.freedom[rows])
        if freedom >= _FREEDOM_TO_INVERT * count and variances[0] > COLLINEAR * variances[-1]:
            left = freedom - count + 1
            return float(fdtrc(count, left, np.mean(squares / variances) * left / freedom))
        numerator = variances.sum() ** 2 / (variances @ variances)
        denominator = min(numerator * freedom, max(self.most_freedom[rows].min(), freedom))
        return float(fdtrc(numerator, denominator, squares.sum() / variances.sum()))


def shortened(root: Array) -> Array:
    """Return a matrix R with R R' = root root' and with no more columns than rows."""
    return root if root.shape[1] <= len(root) else root_of(root @ root.T)


def holm(p_value: Array) -> Array:
    """Adjust p-values by Holm's method. A NaN does not count as a test, and stays NaN."""
    order, adjusted = np.argsort(p_value), np.empty_like(p_value)
    remaining = np.count_nonzero(~np.isnan(p_value)) - np.arange(len(p_value))
    adjusted[order] = np.minimum(np.maximum.accumulate(remaining * p_value[order]), 1)
    return adjusted


@dataclass(frozen=True, eq=False, repr=False)
class Intervals(PickledByPublicName):
    """The result of :func:`confidence_intervals`, with one entry per requested feature.

    The features are in the order in which they were requested. For a list of quantiles, the
    numeric arrays have one row per quantile, like ``coef_``.

    Attributes
    ----------
    features : ndarray
        The features' names or, if they have none, their positions.
    estimate : ndarray
        The coefficients without shrinkage, in the units of ``coef_``.
    std_error : ndarray
        Their standard errors.
    lower, upper : ndarray
        The bounds of the intervals. The coverage holds for each feature, not simultaneously.
    p_value : ndarray
        The two-sided p-values for the hypothesis that a coefficient is 0.
    p_adjusted : ndarray
        The p-values adjusted by Holm's method for testing all ``features`` at all ``quantiles``.
    confidence : float
        The confidence level of the intervals.
    method : {"unpenalised", "debiased"}
        The method that was used. For a list of quantiles this is a list, since ``"auto"`` can
        choose differently for each.
    n_clusters : int or None
        The number of clusters, if ``groups`` was given.
    quantiles : ndarray or None
        The quantile of each row, if the model has a list of them.
    """

    features: Array
    estimate: Array
    std_error: Array
    lower: Array
    upper: Array
    p_value: Array
    p_adjusted: Array
    confidence: float
    method: Any = None
    n_clusters: int | None = None
    # The fields of a `Covariance`, or a list of them with one entry per quantile.
    _covariance: Any = None
    quantiles: Array | None = None

    def _by_quantile(self) -> list["Intervals"]:
        rows = zip(*(getattr(self, name) for name in _BY_QUANTILE), strict=True)
        return [
            replace(self, quantiles=None, **dict(zip(_BY_QUANTILE, row, strict=True)))
            for row in rows
        ]

    def joint_test(self, features: Any) -> float | Array:
        """Return the p-value for the hypothesis that these coefficients are all 0.

        For the dummies of a categorical feature, this tests whether that feature has any effect.

        Parameters
        ----------
        features : list of str or int, or boolean mask
            Features of this table, given as to :func:`confidence_intervals`: a position counts
            the model's features, and not the table's rows.

        Returns
        -------
        float or ndarray of shape (n_quantiles,)
            The p-value of an F test with the same robust covariance as the intervals. For a list of
            quantiles there is one p-value per quantile, not adjusted for multiple testing.
        """
        if self.quantiles is not None:
            return np.array([table.joint_test(features) for table in self._by_quantile()])
        if self._covariance is None:
            raise ValueError("This table has no covariances; call confidence_intervals again.")
        covariance = Covariance(*self._covariance)
        known = Features(len(covariance.names), covariance.names)
        wanted = known.select("features", features)
        if not len(wanted):
            raise ValueError("features must name at least one feature.")
        row_of = np.full(known.count, -1)
        row_of[covariance.positions] = np.arange(len(self.features))
        rows = row_of[wanted]
        if (rows < 0).any():
            absent = covariance.names[wanted[rows < 0]].tolist()
            raise ValueError(f"{absent} are not in this table; ask confidence_intervals for them.")
        statistics = self.estimate[rows] / self.std_error[rows]
        if np.isnan(statistics).any():
            missing = self.features[rows[np.isnan(statistics)]].tolist()
            raise ValueError(f"The intervals of {missing} are NaN, so they cannot be tested.")
        return covariance.p_value(rows, statistics)

    def to_frame(self) -> Any:
        """Return the table as a pandas DataFrame.

        Returns
        -------
        pandas.DataFrame
            One row per feature, indexed by ``features``, or by ``quantiles`` and then ``features``.
        """
        import pandas as pd

        index = pd.Index(self.features, name="feature")
        if self.quantiles is not None:
            index = pd.MultiIndex.from_product([pd.Index(self.quantiles, name="quantile"), index])
        return pd.DataFrame({name: np.ravel(getattr(self, name)) for name in _COLUMNS}, index=index)

    def __repr__(self) -> str:
        if self.quantiles is None:
            return self._text(_MOST_PRINTED)
        most = max(_MOST_PRINTED // len(self.quantiles), _FEWEST_PRINTED)
        return "\n\n".join(
            f"quantile {quantile:g}: {table._text(most)}"
            for quantile, table in zip(self.quantiles, self._by_quantile(), strict=True)
        )

    def _text(self, most: int) -> str:
        shown = np.sort(np.argsort(self.p_value, kind="stable")[:most])
        table = [("feature", list(_COLUMNS))] + [
            (str(self.features[k]), [f"{getattr(self, name)[k]:.4g}" for name in _COLUMNS])
            for k in shown
        ]
        width = max(len(name) for name, _ in table)
        title = f"{100 * self.confidence:g}% confidence intervals"
        title += f", {self.method}" if self.method else ""
        lines = [title + (f", {self.n_clusters} clusters" if self.n_clusters else "")]
        lines += [name.ljust(width) + "".join(f" {c:>11}" for c in cells) for name, cells in table]
        if n_left := len(self.features) - len(shown):
            lines.append(f"and {n_left} more with larger p-values; to_frame() has them all")
        return "\n".join(lines)


def stacked(tables: list[Intervals], quantiles: Array) -> Intervals:
    """Combine the tables of several quantiles into one."""
    fields: dict[str, Any] = {
        name: [getattr(each, name) for each in tables] for name in _BY_QUANTILE
    }
    fields |= {name: np.array(fields[name]) for name in _COLUMNS}
    fields["p_adjusted"] = holm(fields["p_value"].ravel()).reshape(len(tables), -1)
    return replace(tables[0], quantiles=quantiles, **fields)
