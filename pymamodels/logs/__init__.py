"""Read a plant's log, and replay it through a controller."""
