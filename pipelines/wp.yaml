# Real, orthonormal spline packets, in their best basis.
version: 1
source:
  synthetic: {kind: seismic, shape: [200, 300], noise: 1.0}
steps:
  - forward: {transform: wp, levels: [1, 2, 3, 4]}
  - best_basis
  - threshold: {rule: garrote, sigmas: 2}
  - inverse
  - save: out/wp.zarr
