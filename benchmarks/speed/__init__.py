"""The groups of timed cases that `benchmarks.run` runs."""
