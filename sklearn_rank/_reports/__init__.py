"""The summary of a fit, and access to the model inside a pipeline or wrapper."""
