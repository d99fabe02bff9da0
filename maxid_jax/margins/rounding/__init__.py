"""Values that were recorded in steps."""
