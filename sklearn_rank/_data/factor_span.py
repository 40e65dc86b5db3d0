"""A basis of the column space of a design that has a factor with many categories.

The indicators of the categories are orthogonal already. So only the other columns are factorised,
after each has lost its mean in every category, which is the within transformation of panel data.
Nothing has the size of the number of categories squared: `to_columns` is a sparse array, and the
symmetric matrices are linear operators.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

from .._core.fixed_effects import large_block
from .._utils.typing import Array, Index
from .design import Design
from .span import COLLINEAR, Span, independent_columns, total, weighted_gram

# These change the answer only by rounding errors.
# Conjugate gradients stop at this relative residual.
_RESIDUAL = 1e-12
# A Hessian is formed if it has at most this number of columns for each system to solve.
_COLUMNS_PER_SYSTEM = 20
# A dummy that marks more than this share of the rows stays with the other columns.
_MOST_DENSITY = 0.1


class Factor(NamedTuple):
    """Standardised dummies that mark no common row."""

    columns: Index
    # Each row's position in `columns`. A row that no dummy marks has their number.
    labels: Index
    # Each dummy's value in the rows that it does not mark, and what it adds in the others.
    offsets: Array
    jumps: Array


def _large_factor(design: Design, centred: bool) -> Factor | None:
    source, rows = design.source, design.rows
    if not source.can_compress(rows):
        return None
    common, density = source.common_values(rows, design.usable)
    # Without an intercept, only a dummy that is otherwise 0 spans its category's indicator.
    thin = np.flatnonzero((density <= _MOST_DENSITY) & (centred | (common == 0)))
    if not len(thin):
        return None
    values, row, start = source.differences(rows, design.usable[thin], common[thin])
    start, row = start.astype(np.intp), row.astype(np.intc)
    owner = np.repeat(np.arange(len(thin)), np.diff(start))
    varies = np.bincount(owner, values != values[start[owner]], len(thin))
    block = large_block(start, row, np.flatnonzero(varies == 0), rows.count, design.n_columns)
    if block is None:
        return None
    # A dummy that the others determine joins the other columns, which must not be empty either.
    sizes = np.diff(start)[block]
    if sizes.sum() == rows.count or len(block) == design.n_columns:
        block = np.delete(block, np.argmax(sizes))
    position, labels = np.full(len(thin), len(block)), np.full(rows.count, len(block))
    position[block] = np.arange(len(block))
    np.minimum.at(labels, row, position[owner])
    columns = thin[block]
    offsets = (common - design.on_usable(design.centre))[columns]
    inv_scale = design.inv_scale[columns]
    return Factor(columns, labels, offsets * inv_scale, values[start[block]] * inv_scale)


def span_of(design: Design, centred: bool) -> Span:
    """Return a `FactorSpan` if the design has a large factor, and otherwise a plain `Span`."""
    factor = _large_factor(design, centred)
    return Span(design, centred) if factor is None else FactorSpan(design, centred, factor)


def copy_of_columns(design: Design, index: Index) -> Design:
    """Return the design of a copy of these columns of an X in memory. A sparse X stays sparse."""
    columns, source = design.usable[index], cast(Any, design.source)
    moments = design.centre[columns], design.deviation[columns], 1 / design.inv_scale[index]
    return Design(type(source)(source.X[:, columns]), design.rows, *moments).streamed()


def _within_gram(means: Array, Xt: Array, labels: Index, weights: Array) -> Array:
    return weighted_gram(Xt - means[:, labels], weights)


def _on_combinations(
    matrix: Array,
    by_category: Array,
    function: Callable[..., Any],
    Xt: Array,
    labels: Index,
    *by_row: Array,
) -> Any:
    return function(matrix @ Xt + by_category[:, labels], *by_row)


class FactorSpan(Span):
    """The basis has `n_within` rows for the other columns, and then one for each category.

    If the columns are `centred`, the rows that no dummy marks are the last category.
    """

    def __init__(self, design: Design, centred: bool, factor: Factor) -> None:
        self.design, self.rows, self.labels = design, design.rows, factor.labels
        k, weights = len(factor.columns), design.rows.weights
        others = np.delete(np.arange(design.n_columns, dtype=np.intp), factor.columns)
        self._others, self._n_categories = copy_of_columns(design, others), k + centred
        # The value of each category's row of the basis. It is 0 for rows that belong to none.
        self.heights = np.bincount(self.labels, weights) ** -0.5
        self.heights[k] *= centred
        means = self._others.group_sums(self.labels, k + 1) * self.heights**2
        gram = self._others.map_blocks(partial(_within_gram, means), total, self.labels, weights)
        chosen, left_out, inverse, coordinates = independent_columns(gram, design.n_rows)
        self.n_within = r = len(chosen)
        self._set_size(r + k, centred)
        self._to_within = np.zeros((r, len(others)))
        self._to_within[:, chosen] = inverse.T
        self._within_means = self._to_within @ means

        # Column g of `indicators` and entry g of `constants` combine to the indicator of g.
        indicators = sparse.hstack(
            [sparse.diags_array(1 / factor.jumps), -1 / factor.jumps[:, None]]
        )
        shares = -factor.offsets / factor.jumps
        constants = np.append(shares, 1 - shares.sum())
        in_basis = sparse.hstack(
            [-self._within_means.T, sparse.diags_array(self.heights).tocsc()[:, : k + centred]]
        )
        of_others = sparse.csr_array(self._to_within.T)
        of_others.resize(len(others), self.size)
        stacked = sparse.csr_array(sparse.vstack([of_others, indicators @ in_basis]))
        self.to_columns = stacked[np.argsort(np.append(others, factor.columns))]
        self.constants = constants @ in_basis
        of_categories = (means[left_out] / self.heights.clip(min=1e-300))[:, : k + centred]
        self._relate(others[left_out], np.hstack([coordinates, of_categories]))

    def combinations_of(self, positions: Index) -> Array:
        return self.to_columns[positions].toarray()

    def map_blocks(
        self,
        function: Callable[..., Any],
        *by_row: Array,
        coef: Array | None = None,
        sets: list[Index] | None = None,
    ) -> Any:
        """Without `coef`, the blocks have only the first `n_within` rows of the basis."""
        matrix, by_category = self._to_within, -self._within_means
        if coef is not None:
            within, own = np.split(coef, [self.n_within], axis=1)
            matrix, by_category = within @ matrix, within @ by_category
            by_category[:, : self._n_categories] += own * self.heights[: self._n_categories]
        on_block = partial(_on_combinations, matrix, by_category, function)
        return self._others.map_blocks(on_block, total, self.labels, *by_row, sets=sets)

    @property
    def identity(self) -> Any:
        return aslinearoperator(sparse.eye_array(self.size))

    def _within_sums(self, weights: Array, labels: Index, n_labels: int) -> Array:
        """Return the sums of weights * B over each label, for the first `n_within` rows of B."""
        sums = self._others.count_sketch(weights, labels.astype(np.intp), n_labels)
        crossed = sparse.csr_array((weights, (self.labels, labels)), (len(self.heights), n_labels))
        return self._to_within * self._others.inv_scale @ sums.T - self._within_means @ crossed

    def _gram_parts(self, weights: Array) -> tuple[Array, Array, Array]:
        """Return the dense block of the Gram matrix, its border, and its diagonal block.

        The sums are taken over the columns, which are sparse if they encode a second factor.
        """
        masses, count = np.bincount(self.labels, weights), self._n_categories
        sums = self._within_sums(weights, self.labels, len(masses))
        of_columns = self._others.gram(weights / self.rows.weights)[:-1, :-1]
        of_means = (sums + self._within_means * masses / 2) @ self._within_means.T
        dense = self._to_within @ of_columns @ self._to_within.T - of_means - of_means.T
        return dense, (sums * self.heights)[:, :count], (masses * self.heights**2)[:count]

    def gram(self, weights: Array) -> Any:
        if np.array_equal(weights, self.rows.weights):
            return self.identity
        dense, border, diagonal = self._gram_parts(weights)

        def times(coef: Array) -> Array:
            within, own = np.split(coef, [self.n_within], axis=1)
            return np.hstack([within @ dense + own @ border.T, within @ border + own * diagonal])

        return self._operator(times)

    def gram_and_sums(self, weights: Array, labels: Index, n_labels: int) -> tuple[Any, Any]:
        row_weights = self.rows.weights
        entries = row_weights * self.heights[self.labels], (self.labels, labels)
        of_categories = sparse.csr_array(entries, (len(self.heights), n_labels))
        within = sparse.csr_array(self._within_sums(row_weights, labels, n_labels))
        return self.gram(weights), sparse.csr_array(sparse.vstack([within, of_categories]))[
            : self.size
        ]

    def quadratic_form(self, sums: Any, times: Callable[[Array], Array]) -> Any:
        return self._operator(lambda coef: times(coef @ sums) @ sums.T)

    def _operator(self, times: Callable[[Array], Array]) -> LinearOperator:
        """`times` multiplies rows of coefficients by a symmetric matrix."""

        def on_columns(values: Array) -> Array:
            return times(np.ascontiguousarray(values.reshape(self.size, -1).T)).T

        shape = self.size, self.size
        return LinearOperator(shape, on_columns, on_columns, on_columns, float, on_columns)

    def solve(self, hessian: Any, vectors: Array) -> Array:
        """In an orthonormal basis a Hessian is well conditioned, so few iterations are needed."""
        if _COLUMNS_PER_SYSTEM * len(vectors) < self.size:
            found = [cg(hessian, each, rtol=_RESIDUAL, maxiter=self.size) for each in vectors]
            if not any(failed for _, failed in found):
                return np.reshape([each for each, _ in found], vectors.shape)
        return super().solve(hessian @ np.eye(self.size), vectors)

    def solve_gram(self, weights: Array, products: Array) -> Array:
        dense, border, diagonal = self._gram_parts(weights)
        inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        values, vectors = np.linalg.eigh(dense - border * inverse @ border.T)
        # These vectors diagonalise what the categories leave, and are orthogonal to those.
        vectors = np.vstack([vectors, -inverse[:, None] * (border.T @ vectors)])
        is_null = values <= COLLINEAR * np.trace(dense)
        null, vectors = np.linalg.qr(vectors[:, is_null])[0], vectors[:, ~is_null]
        products = products - null @ (products @ null)
        coef = vectors @ (products @ vectors / values[~is_null])
        coef[self.n_within :] += inverse * products[self.n_within :]
        return coef
