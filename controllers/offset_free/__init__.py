"""Offset-free economic MPC with modifier adaptation: Vaccari (2021)."""
