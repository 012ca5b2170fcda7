"""Plain sampling, with no error bound."""
