"""Tests of hypotheses: max-stability, a change in the dependence, and nested models."""
