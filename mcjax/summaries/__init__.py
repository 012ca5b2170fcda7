"""The table of a whole posterior, with a Monte Carlo error for each of its numbers."""
