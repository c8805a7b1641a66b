"""Robust NMPC over a scenario tree: Lucia (2014)."""
