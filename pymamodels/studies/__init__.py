"""Studies: a plant and the schemes that compete on it, found by name and run alike."""
