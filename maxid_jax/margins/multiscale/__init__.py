"""One GEV law for several block sizes."""
