"""What any layer can carry: limits, moves, modifiers, setpoints, terminal cost and limits."""
