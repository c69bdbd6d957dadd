"""Carry a fit's draws to a new prior, or a power of the density."""
