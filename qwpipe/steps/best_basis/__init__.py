"""Choosing a basis."""
