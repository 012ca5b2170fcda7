"""Small tools that every layer uses: arrays, argument checks, random numbers and tracing."""
