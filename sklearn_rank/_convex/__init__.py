"""A convex loss at any penalty level."""
