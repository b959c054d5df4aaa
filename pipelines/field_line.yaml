# A line with dead traces and noise in the signal's own band: clean the live traces, then fill the dead ones.
version: 1
source:
  synthetic: {kind: seismic, shape: [300, 500], noise: 0.8, noise_band: [8, 60], dead: 0.1}
steps:
  - denoise: {removed: out/line_removed.zarr}
  - inpaint
  - save: out/line.zarr
