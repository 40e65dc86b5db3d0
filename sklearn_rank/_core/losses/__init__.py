"""Losses: one family a module."""
