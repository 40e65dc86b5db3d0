"""Reading X and y: checks, sources and designs."""
