"""The search beyond the draws, for one change of a model."""
