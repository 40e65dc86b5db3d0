from ..ordering cimport Isotonic, Sorter
from .loss cimport PairwiseLoss


cdef class RankLoss(PairwiseLoss):
    # Without weights or censoring, a score follows from its position and is not stored.
    cdef bint weighted, stores_scores
    # By position in the order of `sorter`. `event_weight` is 0 for a censored row.
    cdef const double[::1] weight, event_weight
    cdef double[::1] scores
    # None until the first prox, which a tall fit never needs.
    cdef Isotonic isotonic

    # Sort values / sqrt_weight. This overwrites `scores`.
    cdef void sort(self, const double[::1] values, Sorter sorter) noexcept nogil
    # Put `weight` and `event_weight` in the order of `sorter`.
    cdef void order_weights(self) noexcept nogil
    # Both of these, with the loss's own sorter.
    cdef void rank(self, const double[::1] values) noexcept nogil
    # The same, but in the order that the rows have after the prox. In that order the loss is
    # linear, so the prox is an isotonic regression.
    cdef void rank_as_prox(self, const double[::1] point, double step) noexcept nogil
    # Write the weight of all later positions.
    cdef void weight_above(self, double[::1] out) noexcept nogil
    cdef void store_scores(self) noexcept nogil
