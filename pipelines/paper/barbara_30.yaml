# Section 7.1 of the discrete-spline paper (see docs/transforms.md): Barbara with noise of σ = 30.
# Name the noisy image with --set source=FILE.
version: 1
source: noisy.npy
tiling: {tile: 512, halo: 256}  # the image mirrored to 1024 x 1024
steps:
  - forward: {transform: qwp, levels: [1, 2, 3], spline: discrete, order: 4}
  - best_basis: {cost: l1}
  - threshold: {rule: hard, keep: 0.035301}  # 1 - L / 1024^2, with L = 1011560
  - inverse
  - save: out/barbara_30.npy
