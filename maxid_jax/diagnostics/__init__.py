"""Model-free summaries of extremal dependence, and a test of max-stability."""
