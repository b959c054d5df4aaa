# Dual-tree packets, pruned to the 4-band dual-tree wavelet transform.
version: 1
source:
  synthetic: {kind: seismic, shape: [200, 300], noise: 1.0}
steps:
  - forward: {transform: dtcwpt, levels: [2, 4]}
  - best_basis: {basis: wavelet}
  - threshold: {rule: bivariate}
  - inverse
  - save: out/dtcwpt.zarr
