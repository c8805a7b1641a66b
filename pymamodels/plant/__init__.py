"""The simulated plant, and its own optimum."""
