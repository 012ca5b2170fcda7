"""What every result has in common: how it prints, and what its guarantee rests on."""
