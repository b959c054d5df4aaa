# A scene whose noise varies by channel.
version: 1
source:
  synthetic: {kind: hyperspectral}
steps:
  - denoise: {method: subspace}
  - save: out/scene.zarr
