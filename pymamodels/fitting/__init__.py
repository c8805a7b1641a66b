"""Fit a model's parameters to its logs."""
