"""Solvers that repeatedly minimise a quadratic model of the loss plus the penalty."""
