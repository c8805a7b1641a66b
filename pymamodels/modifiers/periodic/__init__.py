"""Modifiers for each phase of a period."""
