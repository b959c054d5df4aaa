"""Tiles, halos, and lazy maps and reductions over them. Knows nothing of wavelets."""
