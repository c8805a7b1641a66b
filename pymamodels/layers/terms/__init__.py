"""What any layer can carry: limits, modifiers, setpoints, terminal cost and limits."""
