"""Weight draws so that they have known marginals."""
