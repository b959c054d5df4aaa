"""Removing ground roll from pre-stack gathers."""
