"""Everything that Python knows about each loss, in one module per loss.

`datafit`, `null_distribution` and `expansion` state the interfaces that those modules implement.
"""
