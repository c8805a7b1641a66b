"""Control of a plant whose optimum is an orbit: Mirasierra (2020)."""
