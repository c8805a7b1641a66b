"""Runs, and their summaries, plots and reports."""
