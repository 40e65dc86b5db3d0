"""The simplex method, for piecewise linear losses with a weighted L1 penalty."""
