"""From the user's Pyomo model to the equations that hold at one point in time."""
