"""Libraries that build PyMC models, one file for each."""
