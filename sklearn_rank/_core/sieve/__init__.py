"""Adaptive sieving, around any solver."""
