# A synthetic cube with noise as field data has it, denoised with no parameter. `make demo` runs this.
version: 1
source:
  synthetic: {kind: seismic, shape: [96, 128, 256], noise: 1.0, noise_kind: [deepening, uneven_traces, erratic]}
steps:
  - denoise
  - save: out/demo.zarr
  - report: out/demo.html
