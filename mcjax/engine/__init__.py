"""Running many chains: their starts, compiled chunks of steps, and running statistics."""
