"""Containers, tables and files, in and out. With `results`, it alone knows two ArviZ versions."""
