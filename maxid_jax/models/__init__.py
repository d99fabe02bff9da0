"""The dependence models, one file to a family."""
