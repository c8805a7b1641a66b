"""In-process IPOPT, and one way to call any Pyomo solver."""
