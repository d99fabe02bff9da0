"""Marginal laws, their fits, and the transform to the uniform scale."""
