"""Configs, the whole analysis, its report, and simulation studies."""
