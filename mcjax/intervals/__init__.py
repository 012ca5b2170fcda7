"""How far off can an estimate be? `estimate`, `interval` and `summary` live here."""
