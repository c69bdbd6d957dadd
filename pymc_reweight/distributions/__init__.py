"""What a prior or a marginal can be: distributions, samples and tables."""
