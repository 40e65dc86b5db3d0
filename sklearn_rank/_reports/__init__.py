"""Opening pipelines and wrappers, and the summary of a fit."""
