# A 2D line as it comes from the field: uneven and erratic noise in the signal's own band, and dead traces.
kind: seismic
shape: [600, 1000]     # trace, time
seed: 1
noise: 0.8
noise_kind: [deepening, uneven_traces, erratic]
noise_band: [8, 60]    # Hz
dead: 0.1
