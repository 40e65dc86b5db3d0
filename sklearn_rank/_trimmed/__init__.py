"""The trimmed loss at any penalty level."""
