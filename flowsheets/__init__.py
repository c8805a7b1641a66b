"""Benchmark plants, their models and their studies."""
