"""Checks against simulated truths: the size of tests, and the coverage of intervals."""
