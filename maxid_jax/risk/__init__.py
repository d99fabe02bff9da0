"""Joint probabilities at many sites, and the coefficients of tail dependence."""
