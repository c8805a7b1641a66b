"""Offset-free tracking of setpoints."""
