"""What the steps share of labelled, lazy data: samples, the coefficient tree, files, units and history."""
