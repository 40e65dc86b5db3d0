from ...gram cimport LossHessian
from .quasi_newton cimport QuasiNewton


cdef class ProximalNewton(QuasiNewton):
    cdef LossHessian hessian
    # The loss at the iterate, and the work at which the next Hessian is due.
    cdef double loss, due_work
    # The total weight of the rows when they were last all summed.
    cdef double summed_weight
    # The products that the recent models on weighted columns have taken, on average, or 0.
    cdef double descent_products
    # None, or the dense part of the latest weighted columns, which the next ones overwrite.
    cdef object weighted

    # Set `loss`, `dual` and `correlation` at `residual`.
    cdef int measure(self) except -1 nogil
    cdef int take_hessian(self) except -1 nogil
    cdef double forecast_on_gram(self) noexcept nogil
    cdef double forecast_on_rows(self) noexcept nogil
    cdef double weighted_work(self) noexcept nogil
    cdef double gram_work(self) noexcept nogil
    cdef double sum_rows(self) except -1 nogil
    cdef double sum_blocks(self) except -1 nogil
    cdef int minimise_on_rows(self, double allowance) except -1
    cdef weighted_means(self)
    cdef int offer_gradient(self, double allowed) except -1 nogil
