"""Save a controller and a plant, and restore them in this release or a later one."""
