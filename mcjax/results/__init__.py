"""How results are shown: as text and JSON, and in the `plot_` modules as figures from arrays."""
