"""Hard plants with wrong models, on which the controllers run at their defaults."""
