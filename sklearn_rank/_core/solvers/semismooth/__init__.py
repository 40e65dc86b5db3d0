"""Proximal methods whose subproblems are solved by the semismooth Newton method."""
