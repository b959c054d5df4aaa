# Section 7.1 of the discrete-spline paper (see docs/transforms.md): Pentagon with noise of σ = 30.
# Name the noisy image with --set source=FILE.
version: 1
source: noisy.npy
tiling: {tile: 1024, halo: 0, boundary: periodic}
steps:
  - forward: {transform: qwp, levels: [1, 2, 3, 4], spline: discrete, order: 4}
  - best_basis: {cost: l1}
  - threshold: {rule: hard, keep: 0.036789}  # 1 - L / 1024^2, with L = 1010000
  - inverse
  - save: out/pentagon_30.npy
