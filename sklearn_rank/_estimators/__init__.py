"""The public estimators and path functions."""
