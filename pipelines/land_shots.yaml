# Land shot records: take out the ground roll, and keep it to look at. For your own, with its fastest ground roll:
#   qwpipe run pipelines/land_shots.yaml --set source=shots.sgy --set steps.0.remove_ground_roll.velocity=900
version: 1
source:
  synthetic: {kind: seismic, shape: [3, 96, 500], noise: 3.0, noise_kind: ground_roll, faults: false}
steps:
  - remove_ground_roll: {velocity: 750, removed: out/ground_roll.zarr}
  - save: out/shots.zarr
  - report: out/shots.html
