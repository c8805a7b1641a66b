"""The blocks from which optimization layers are composed."""
