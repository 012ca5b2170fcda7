"""How far off can an estimate be? `mcjax.interval` and `mcjax.estimate` live here."""
