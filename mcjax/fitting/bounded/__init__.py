"""The sampler of a pathway model: it starts from the optima, and moves within the bounds."""
