"""Look for cells that are valid, but that call for a warning or for another treatment."""
