"""Markov kernels. Each moves all particles at once, and leaves their target as it is."""
