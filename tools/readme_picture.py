"""Draws docs/before_after.png from a synthetic cube: ``python tools/readme_picture.py``."""

from pathlib import Path

import qwpipe
from qwpipe.io.synthetic.recipes import Seismic
from qwpipe.labelled.scoring import snr
from qwpipe.report import figures

recipe = Seismic(shape=(96, 256, 200), noise=1.0, noise_kind=("deepening", "uneven_traces", "erratic"))
noisy, truth = recipe.build(), recipe.truth().build().values
figure, grid = figures.panels(2, 3.4, sharey=True)
for axes, name, cube in zip(
    grid[0], ("Input", "qwpipe denoise"), (noisy, qwpipe.denoise(noisy).compute()), strict=True
):
    figures.draw(axes, cube[48], f"{name}: SNR {snr(truth, cube.values):.1f} dB", (-3, 3))
    axes.label_outer()
figure.savefig(Path(__file__).parent.parent / "docs/before_after.png", dpi=90)
