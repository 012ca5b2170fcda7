"""Properties of a model's trajectories, in bounded temporal logic."""
