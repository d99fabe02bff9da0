"""The report of an analysis: one self-contained page, with its tables and figures as files beside it."""
