"""Rules that choose alpha, and the grid of a regularisation path."""
