"""Fitting a convex loss with any penalty, and choosing its alpha."""
