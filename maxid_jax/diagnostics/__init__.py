"""Model-free summaries of extremal dependence."""
