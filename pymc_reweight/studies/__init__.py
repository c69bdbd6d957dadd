"""Many changes of one fit: grids, tipping points and audits."""
