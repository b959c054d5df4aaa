# A noisy synthetic cube through the transform, a threshold and back. `make demo` runs this.
version: 1
source:
  synthetic: {kind: seismic, shape: [96, 128, 256], noise: 1.0}
steps:
  - forward: {transform: qwp, levels: 3}
  - threshold: {rule: garrote, sigmas: 1.5}
  - inverse
  - save: out/demo.zarr
