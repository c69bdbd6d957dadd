"""Weights and their verdict as a container, and summaries of it."""
