# A tight filter bank with directions of your choice.
version: 1
source:
  synthetic: {kind: seismic, shape: [200, 300], noise: 1.0}
steps:
  - forward: {transform: twfpd, directions: [[1, 0], [0, 1], [1, 1]], moments: 2, levels: 2}
  - threshold: {rule: soft, sigmas: 1.5}
  - inverse
  - save: out/twfpd.zarr
