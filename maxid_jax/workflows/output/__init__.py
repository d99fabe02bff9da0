"""The former place of `analysis.output`."""
