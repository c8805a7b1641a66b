"""Estimators of the states and of one disturbance for each phase of a period."""
