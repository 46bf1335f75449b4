"""How a run's battery is aging."""
