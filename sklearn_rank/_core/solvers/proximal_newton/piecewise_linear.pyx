"""Newton's model of a piecewise linear loss, under a curvature D that the subclass gives each row.

Problem: minimise -u'z + z'Dz / 2 + alpha * P(b + d), where z = A d + e * sqrt_weight is the change
in the fit, and e that in the intercept.

Update: for any d the best e is known, and it leaves the model of `quasi_newton` with u and D
centred under the weights D. Without an intercept, e is 0.

Names: `intercept_move` is e, and `by_rows.weights` times `scale` is D.
"""

from libc.math cimport fabs

from ...problem cimport Problem

# The share of each feature's curvature that is added to it. Without that, rounding would decide
# which features depend on others, since D spans many orders of magnitude. It changes only speed.
cdef double RIDGE = 1e-12


cdef class PiecewiseLinearNewton(EliminatingNewton):
    cdef bint has_intercept(self, Problem problem) except -1:
        return (<PiecewiseLinearLoss> problem.loss).centred

    cdef int attach(self, Problem problem) except -1:
        EliminatingNewton.attach(self, problem)
        self.loss, self.sqrt_weight = <PiecewiseLinearLoss> problem.loss, problem.loss.sqrt_weight
        return self.allocate_metric(self.sqrt_weight)

    cdef int take_curvature(self, double scale, double tolerance) except -1 nogil:
        cdef Py_ssize_t j, m = self.problem.n_features
        self.spend(self.by_rows.update(self.by_row, tolerance))
        self.scale = scale
        self.take_new_base()
        if self.elimination is not None:
            return 0
        cdef double* gram = &self.subsolver.gram[0, 0]
        cdef double mean = scale * self.by_rows.total_weight() / self.loss.size
        self.by_rows.assemble(self.loss.centred, self.subsolver.gram)
        for j in range(m * m if scale != 1 else 0):
            gram[j] *= scale
        for j in range(m):
            gram[j * m + j] += RIDGE * (fabs(gram[j * m + j]) + mean * self.problem.norms[j] ** 2)
        return self.spend(4.0 * m * m)

    cdef void base_times(self, double[::1] x) noexcept nogil:
        self.by_rows.times(self.scale, x)
        self.intercept_move = -self.by_rows.centre(self.scale, x) if self.loss.centred else 0.0

    cdef int minimise_model(self) except -1 nogil:
        cdef double shift = self.by_rows.centre(self.scale, self.dual) if self.loss.centred else 0.0
        self.problem.rmatvec(self.dual, self.correlation)
        self.find_direction()
        self.intercept_move += shift
        return self.spend(self.problem.product_work + 5.0 * self.dual.shape[0])
