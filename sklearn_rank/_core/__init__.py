"""The compiled core. It is private, and never imports scikit-learn."""
