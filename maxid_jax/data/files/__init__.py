"""Finding files and opening them, whatever their format."""
