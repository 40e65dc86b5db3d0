"""Newton's model of a piecewise linear loss, under a curvature D that the subclass gives each row.

Problem: minimise -u'z + z'Dz / 2 + alpha * P(b + d), where z = A d + e * root is the change in the
fit, and e that in the intercept.

Update: for any d the best e is known, and it leaves the model of `quasi_newton` with u and D
centred under the weights D. Without an intercept, e is 0.

Names: `intercept_move` is e, and `curvature` times `gain` is D.
"""

from libc.math cimport fabs

from ...blas cimport inner
from ...problem cimport Problem
from .quadratic cimport Quadratic

import numpy as np

# The share of each feature's curvature that is added to it. Without that, rounding would decide
# which features depend on others, since D spans many orders of magnitude. It changes only speed.
cdef double RIDGE = 1e-12


cdef class KinkNewton(QuasiNewton):
    cdef int attach(self, Problem problem) except -1:
        self.root, self.curvature = problem.loss.root, np.zeros(problem.loss.size)
        self.by_rows = RowGram(problem.columns, self.root)
        QuasiNewton.attach(self, problem)
        self.quadratic = Quadratic(problem.n_features, problem.n_features)
        return 0

    cdef int take_curvature(self, double gain) except -1 nogil:
        cdef Py_ssize_t j, m = self.problem.n_features
        cdef double* gram = &self.quadratic.gram[0, 0]
        cdef double mean = gain * self.by_rows.root_squares() / self.root.shape[0]
        self.gain = gain
        self.by_rows.assemble(self.problem.loss.centred, self.quadratic.gram)
        for j in range(m * m if gain != 1 else 0):
            gram[j] *= gain
        for j in range(m):
            gram[j * m + j] += RIDGE * (fabs(gram[j * m + j]) + mean * self.problem.norms[j] ** 2)
        self.take_new_base()
        return self.spend(4.0 * m * m)

    cdef double balancing_shift(self, double total) noexcept nogil:
        """The e at which root'D root e is `total`."""
        return self.problem.loss.centred * total / (self.gain * self.by_rows.root_squares())

    cdef void base_times(self, double[::1] x) noexcept nogil:
        cdef Py_ssize_t i
        cdef const double* curvature = &self.curvature[0]
        cdef const double* root = &self.root[0]
        cdef double* out = &x[0]
        cdef double gain = self.gain, shift
        for i in range(x.shape[0]):
            out[i] *= gain * curvature[i]
        shift = self.balancing_shift(inner(x, self.root))
        for i in range(x.shape[0]):
            out[i] -= gain * shift * curvature[i] * root[i]
        self.intercept_move = -shift

    cdef int minimise_model(self) except -1 nogil:
        cdef Py_ssize_t i
        cdef double shift = self.balancing_shift(inner(self.dual, self.root)), gain = self.gain
        cdef double* dual = &self.dual[0]
        cdef const double* curvature = &self.curvature[0]
        cdef const double* root = &self.root[0]
        for i in range(self.dual.shape[0]):
            dual[i] -= gain * shift * curvature[i] * root[i]
        self.problem.correlate(self.dual, self.correlation)
        self.find_direction()
        self.intercept_move += shift
        return self.spend(self.problem.product_work + 5.0 * self.dual.shape[0])
