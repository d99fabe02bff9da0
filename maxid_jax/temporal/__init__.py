"""Dependence in time: its fit, simulated records, and return periods of events that last."""
