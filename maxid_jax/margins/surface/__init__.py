"""Margins whose parameters are formulas in site covariates and time."""
