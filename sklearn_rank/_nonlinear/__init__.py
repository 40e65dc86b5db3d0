"""Least trimmed squares for nonlinear models."""
