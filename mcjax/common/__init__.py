"""What every layer uses: arrays, validation, random numbers, tracing, devices and processes."""
