"""Simulation studies that write as they go, resume, and give the same results on any number of workers."""

from maxid_jax.workflows.studies.result import Study
from maxid_jax.workflows.studies.running import run_study

__all__ = ["Study", "run_study"]
