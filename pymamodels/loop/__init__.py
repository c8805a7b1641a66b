"""The closed loop: the base of every controller, the simulated plant, and `simulate`."""
