"""Methods for one stack of blocks in memory, (batch, *shape), written once for any transform."""
