# A noisy synthetic cube, denoised with no parameter. `make demo` runs this.
version: 1
source:
  synthetic: {kind: seismic, shape: [96, 128, 256], noise: 1.0}
steps:
  - denoise
  - save: out/demo.zarr
  - report: out/demo.html
