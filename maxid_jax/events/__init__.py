"""From hazard to loss: event sets, their losses, and their files for other tools."""
