"""Whether a fit's draws follow the model that they came with."""
