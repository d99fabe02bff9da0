"""Checks by other tools, each installed apart from this package."""
