"""Removing stripes: acquisition footprint in cubes, and common mode in sections."""
