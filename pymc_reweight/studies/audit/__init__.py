"""`audit_priors`: which priors matter, for which quantities, and why."""
