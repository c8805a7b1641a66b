"""Optimization layers and the controllers that use them."""
