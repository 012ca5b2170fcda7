"""Running many chains: reducers, compiled chunks, devices and checkpoints."""
