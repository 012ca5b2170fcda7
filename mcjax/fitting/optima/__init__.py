"""Finding a posterior's optima from many starts at once."""
