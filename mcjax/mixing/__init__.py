"""Spectral gaps, variances, burn-in and thinning."""
