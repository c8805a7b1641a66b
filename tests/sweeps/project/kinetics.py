"""A neighbour that the study's file imports."""

GAIN = 1.0
