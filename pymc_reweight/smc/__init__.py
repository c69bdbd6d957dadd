"""Move arrays of points to a new density, by importance sampling or Markov chains."""
