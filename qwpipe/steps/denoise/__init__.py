"""Removing random noise."""
