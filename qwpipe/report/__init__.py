"""Pictures, and the QC page."""
