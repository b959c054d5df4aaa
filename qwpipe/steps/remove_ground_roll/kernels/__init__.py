"""The NumPy code of remove_ground_roll."""
