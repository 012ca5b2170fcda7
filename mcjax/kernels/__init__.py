"""One chain's step, and adapters for other libraries' samplers."""
