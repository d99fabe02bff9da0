"""Checks on real data that the models were not fitted to."""
