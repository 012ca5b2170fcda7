"""BlackJAX's samplers as kernels. Nothing here imports BlackJAX."""
