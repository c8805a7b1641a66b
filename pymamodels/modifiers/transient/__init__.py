"""Modifiers from every sample of a plant that never comes to rest."""
