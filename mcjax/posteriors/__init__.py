"""A Bayesian model as the user states it, and as a density on one unconstrained vector."""
