"""Penalties: one family a module."""
