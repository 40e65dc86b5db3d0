"""The trimmed proximal gradient method."""
