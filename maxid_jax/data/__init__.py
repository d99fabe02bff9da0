"""Reading files and taking block maxima, without JAX."""
