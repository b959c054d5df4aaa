"""Where each public name comes from."""

from qwpipe import accessor as _accessor  # noqa: F401  registers .qwp
from qwpipe.api.attributes import attributes as attributes
from qwpipe.api.attributes import band_energy as band_energy
from qwpipe.api.basis import best_basis as best_basis
from qwpipe.api.deblurring import deblur as deblur
from qwpipe.api.denoising import denoise as denoise
from qwpipe.api.fans import fan_filter as fan_filter
from qwpipe.api.files import read as read
from qwpipe.api.files import write as write
from qwpipe.api.inpainting import inpaint as inpaint
from qwpipe.api.mapping import map_tiles as map_tiles
from qwpipe.api.thresholding import threshold as threshold
from qwpipe.api.transforming import forward as forward
from qwpipe.api.transforming import inverse as inverse
from qwpipe.pipeline.runner import run as run
from qwpipe.report.page import write_report as write_report
from qwpipe.transforms.dtcwpt import DTCWPT as DTCWPT
from qwpipe.transforms.qwp import QWP as QWP
from qwpipe.transforms.twfpd import TWFPD as TWFPD
from qwpipe.transforms.wp import WP as WP
