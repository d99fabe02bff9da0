"""The files of an event set: its own, and those of CLIMADA and OASIS."""
