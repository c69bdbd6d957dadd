"""Leave data out: cross-validation and influence."""
