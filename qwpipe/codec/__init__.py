"""The Zarr codec that stores a chunk within a guaranteed error. docs/store.md specifies its bytes."""
