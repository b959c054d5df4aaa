"""Directions and frequencies."""
