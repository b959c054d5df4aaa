# Clean a line, keep its gently dipping events, and map their dip and spectral content.
version: 1
source:
  synthetic: {kind: seismic, shape: [200, 300], noise: 1.0}
steps:
  - denoise: {quality: fast}
  - fan_filter: {action: keep, dip: [-50, 50]}
  - save: out/gentle.zarr
  - attributes
  - save: out/attributes.zarr
