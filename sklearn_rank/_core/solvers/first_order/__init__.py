"""First-order solvers: coordinate descent and the proximal gradient method."""
