"""The table of intervals, and tests of several coefficients at once."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import fdtrc

from .._data.features import Features
from .._data.span import COLLINEAR
from .._utils import rules
from .._utils.pickling import PickledByPublicName
from .._utils.typing import Array, Index
from ._sandwich import root_of

_COLUMNS = ("estimate", "std_error", "lower", "upper", "p_value", "p_adjusted")
_TEST_COLUMNS = ("statistic", "dof")
_BY_QUANTILE = (*_COLUMNS, *_TEST_COLUMNS, "method", "_covariance", "_influences")
_OUTDATED = "This table is from an older release; call confidence_intervals again."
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
    # The column labels of the data frame, if they are integers that differ from the positions.
    integer_labels: list[Any] | None = None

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
        The robust standard errors of the estimates.
    lower, upper : ndarray
        The ends of the intervals. Each interval covers its own coefficient with the probability
        ``confidence``. For a quantile, it need not be symmetric about the estimate.
    p_value : ndarray
        The two-sided p-values for the hypothesis that a coefficient is 0.
    p_adjusted : ndarray
        The p-values adjusted by Holm's method for testing all ``features`` at all ``quantiles``.
    statistic : ndarray
        The test statistics behind ``p_value``. A statistic is ``estimate / std_error``, except
        where the interval for a quantile comes from the rank-score test.
    dof : ndarray
        The degrees of freedom of the t distribution with which each statistic is compared. They
        need not be whole numbers. Infinity stands for the normal distribution.
    confidence : float
        The confidence level of the intervals.
    method : {"unpenalised", "debiased"}
        The method that was used. For a list of quantiles this is a list, since ``"auto"`` can
        choose differently for each.
    n_samples : int
        The number of rows that have a positive weight.
    n_clusters : int or None
        The number of clusters, if ``groups`` was given.
    quantiles : ndarray or None
        The quantile of each row, if the model has a list of them.
    intercept : Intervals or None
        If ``intercept=True`` was passed, a table whose only feature is the intercept. It is kept
        apart from the features, so it does not count in their ``p_adjusted``.
    redundant : ndarray
        The names or positions of columns that are linear combinations of other columns. If
        you drop them and refit, the remaining features that had NaN because of this
        collinearity get their intervals.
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
    statistic: Array | None = None
    dof: Array | None = None
    n_samples: int | None = None
    intercept: "Intervals | None" = None
    redundant: Array | None = None
    # For each of a list of quantiles, the influences of merged clusters on `estimate / std_error`,
    # and the effective number of clusters behind each estimate.
    _influences: Any = None

    def _by_quantile(self) -> list["Intervals"]:
        """Return one table for each quantile of a list, or else this table alone."""
        if self.quantiles is None:
            return [self]
        # The pickles of older releases lack some fields.
        fields = {name: getattr(self, name) for name in _BY_QUANTILE}
        fields["intercept"] = self.intercept and self.intercept._by_quantile()
        known = {name: values for name, values in fields.items() if values is not None}
        return [
            replace(self, quantiles=None, **{name: values[k] for name, values in known.items()})
            for k in range(len(self.quantiles))
        ]

    def _rows(self, features: Any) -> Index:
        """Return the rows of features that are to be tested, in a table without a list."""
        if self._covariance is None:
            raise ValueError("This table has no covariances; call confidence_intervals again.")
        covariance = Covariance(*self._covariance)
        known = Features(len(covariance.names), covariance.names, covariance.integer_labels)
        wanted = covariance.positions if features is None else known.select("features", features)
        if not len(wanted):
            raise ValueError("features must name at least one feature.")
        row_of = np.full(known.count, -1)
        row_of[covariance.positions] = np.arange(len(self.features))
        rows = row_of[wanted]
        if (rows < 0).any():
            absent = covariance.names[wanted[rows < 0]].tolist()
            raise ValueError(f"{absent} are not in this table; ask confidence_intervals for them.")
        if missing := self.features[rows[np.isnan(self.estimate[rows])]].tolist():
            raise ValueError(f"The intervals of {missing} are NaN, so they cannot be tested.")
        return rows

    def joint_test(self, features: Any) -> float | Array:
        """Return the p-value for the hypothesis that these coefficients are all 0.

        For the dummies of a categorical feature, this tests whether that feature has any effect.

        Parameters
        ----------
        features : list of str or int, or boolean mask
            Features of this table, given in the same way as to :func:`confidence_intervals`. A
            position therefore refers to the model's features, and not to the table's rows.

        Returns
        -------
        float or ndarray of shape (n_quantiles,)
            The p-value of an F test that uses the robust covariance of the estimates. A single
            feature gets its ``p_value``. For a list of quantiles there is one p-value per
            quantile, and they are not adjusted for multiple testing.
        """
        if self.quantiles is not None:
            return np.array([table.joint_test(features) for table in self._by_quantile()])
        rows = self._rows(features)
        if len(rows) == 1:
            return float(self.p_value[rows[0]])
        statistics = self.estimate[rows] / self.std_error[rows]
        return Covariance(*self._covariance).p_value(rows, statistics)

    def equal_slopes_test(self, features: Any = None) -> float:
        """Return the p-value for the hypothesis that coefficients are the same at all quantiles.

        The hypothesis says that the features shift the distribution of ``y`` without changing its
        spread or shape. The table must come from a model with a list of two or more quantiles.

        Parameters
        ----------
        features : list of str or int, or boolean mask, default=None
            The features to test together, given as to :meth:`joint_test`. By default, all features
            of the table are tested.

        Returns
        -------
        float
            The p-value of an F test of the differences between neighbouring quantiles. It allows
            for the correlation between the quantiles' estimates, and for clusters and weights.
        """
        if self.quantiles is None or len(np.unique(self.quantiles)) < 2:
            raise ValueError("Equal slopes can only be tested with a list of 2 or more quantiles.")
        if self._influences is None:
            raise ValueError(_OUTDATED)
        tables = self._by_quantile()
        # Each table checks that it has estimates of the features. All give the same rows.
        rows, *_ = (table._rows(features) for table in tables)
        quantiles, order = np.unique(self.quantiles, return_index=True)
        covariance, statistics = _differences([tables[k] for k in order], quantiles, rows)
        return covariance.p_value(covariance.positions, statistics)

    def to_frame(self, *, statistics: bool = False) -> Any:
        """Return the table as a pandas DataFrame.

        Parameters
        ----------
        statistics : bool, default=False
            Whether to add the columns ``statistic`` and ``dof``.

        Returns
        -------
        pandas.DataFrame
            One row per feature, after one for the intercept if that was requested. For a list of
            quantiles, the index has the quantile and then the feature.
        """
        import pandas as pd

        rules.FLAG.check("statistics", statistics)
        if statistics and self.statistic is None:
            raise ValueError(_OUTDATED)
        index = pd.Index(self._with_intercept("features"), name="feature")
        if self.quantiles is not None:
            index = pd.MultiIndex.from_product([pd.Index(self.quantiles, name="quantile"), index])
        names = _COLUMNS + _TEST_COLUMNS * bool(statistics)
        return pd.DataFrame({name: self._with_intercept(name).ravel() for name in names}, index)

    def _with_intercept(self, name: str) -> Array:
        parts = [getattr(each, name) for each in (self.intercept, self) if each]
        return np.concatenate(parts, axis=-1)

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
        rows = [(self.intercept, 0)] if self.intercept else []
        table = [("feature", list(_COLUMNS))] + [
            (str(each.features[k]), [f"{getattr(each, name)[k]:.4g}" for name in _COLUMNS])
            for each, k in rows + [(self, k) for k in shown]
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
    fields |= {name: np.array(fields[name]) for name in (*_COLUMNS, *_TEST_COLUMNS)}
    if intercepts := [each.intercept for each in tables if each.intercept]:
        fields["intercept"] = stacked(intercepts, quantiles)
    fields["p_adjusted"] = holm(fields["p_value"].ravel()).reshape(len(tables), -1)
    return replace(tables[0], quantiles=quantiles, **fields)


def _differences(
    tables: list[Intervals], quantiles: Array, rows: Index
) -> tuple[Covariance, Array]:
    """Return the covariance and the values of the t statistics for the change at each quantile."""
    own = [Covariance(*table._covariance) for table in tables]
    errors = np.array([table.std_error[rows] for table in tables])
    unit = errors.max(axis=0)
    errors /= unit
    influences, n_clusters = (np.array([t._influences[k][rows] for t in tables]) for k in (0, 1))
    robust = np.concatenate(np.diff(influences * errors[..., None], axis=0))
    sizes = np.linalg.norm(robust, axis=1)[:, None]
    # In an exact fit, the standard errors were raised far above the norms of the influences.
    is_exact = np.tile((np.linalg.norm(influences, axis=2) < 0.5).any(axis=0), len(tables) - 1)
    sizes[is_exact | (sizes[:, 0] < COLLINEAR)] = 1
    changes = np.diff([table.estimate[rows] / unit for table in tables], axis=0)
    # If all errors have one distribution, the quantiles' errors are those of a Brownian bridge.
    bridge = root_of(np.minimum.outer(quantiles, quantiles) - np.outer(quantiles, quantiles))
    bridge *= (np.linalg.norm(errors, axis=1) / np.linalg.norm(bridge, axis=1))[:, None]
    across_features = own[len(own) // 2].working[rows] * errors[len(own) // 2, :, None]
    working = np.kron(np.diff(bridge, axis=0), across_features / np.abs(across_features).max())
    # Two quantiles estimate their densities from different rows, but share their clusters.
    freedom = np.array([each.freedom[rows] for each in own])
    freedom = np.minimum(2 * np.minimum(freedom[1:], freedom[:-1]), n_clusters[1:] - 1)
    freedom = np.clip(freedom.ravel(), 1, robust.shape[1] - 1)
    most = np.full(len(robust), min(each.most_freedom[rows].min() for each in own))
    positions = np.arange(len(robust))
    covariance = Covariance(robust / sizes, working / sizes, freedom, most, positions, positions)
    return covariance, changes.ravel() / sizes[:, 0]
