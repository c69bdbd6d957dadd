"""Find where a density has mass that given points miss, and ways to jump there."""
