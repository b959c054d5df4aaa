"""NumPy kernels that several steps use, for a stack of blocks (batch, *shape): noise, gains against it, and gaps."""
