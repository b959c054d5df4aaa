# A post-stack cube with white noise. These are the defaults of `qwpipe synth seismic`.
#   qwpipe synth datasets/seismic.yaml cube.zarr
kind: seismic
shape: [96, 128, 256]  # inline, crossline, time
seed: 0
noise: 0.5             # the signal's RMS is about 1
noise_kind: white
dead: 0
frequency: 30          # Hz
interval: 4            # ms
faults: true
