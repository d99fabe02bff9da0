"""Exact samplers, one file to an algorithm."""
