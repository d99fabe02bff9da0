"""The front door: from data to a checked answer, and its report."""
