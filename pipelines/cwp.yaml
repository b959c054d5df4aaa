# The complementary spline packets, inside the denoiser.
version: 1
source:
  synthetic: {kind: seismic, shape: [200, 300], noise: 1.0}
steps:
  - denoise: {transform: cwp}
  - save: out/cwp.zarr
