"""Sparse least trimmed squares for linear models. Start reading at task.py."""
