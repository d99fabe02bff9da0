"""Special functions, quadrature, interpolation and roots."""
