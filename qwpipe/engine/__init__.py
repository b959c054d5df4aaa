"""Tiles, lazy stages, and the jobs that run them and publish their outputs. Knows nothing of wavelets or formats."""
