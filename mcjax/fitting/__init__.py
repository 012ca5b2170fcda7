"""From a `Posterior` to a fitted sampler, its table, and further answers."""
