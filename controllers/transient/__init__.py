"""Economic MPC whose modifiers are estimated while the plant moves: Oliveira-Silva (2023)."""
