"""The NumPy code of destripe."""
