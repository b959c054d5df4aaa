# A scene whose noise varies by channel. These are the defaults of `qwpipe synth hyperspectral`.
kind: hyperspectral
shape: [192, 192, 120] # y, x, channel
seed: 0
noise: 0.05
materials: 6
