"""Why a controller moves: where it is heading, what holds it back, and what it has learned."""
