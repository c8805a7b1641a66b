"""Real-time optimization from one steady state to the next: Marchetti (2017)."""
