"""Solvers of a problem whose columns are at hand: one method a module."""
