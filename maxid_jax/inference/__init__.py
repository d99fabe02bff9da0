"""Likelihoods, fits and what is inferred from them."""
