"""A law for each site."""
