"""The ``.qwp`` accessor of a coefficient tree."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from qwpipe.api.bands import select_band


@xr.register_datatree_accessor("qwp")
class Accessor:
    """Available on every DataTree once qwpipe is imported, also on a store that plain xarray opened."""

    def __init__(self, tree: xr.DataTree) -> None:
        self._tree = tree

    def sel(
        self, *, level: Any = None, branch: str | None = None, band: Sequence[int] | int | None = None
    ) -> xr.DataArray:
        """One band, or several, over the source's dimensions: halos cropped, tiles stitched, and lazy.

        Parameters
        ----------
        level : int or tuple of int, optional
            May be left out where the tree has one level.
        branch : str, optional
            Such as ``"+"`` or ``"+-"``. If left out, ``branch`` stays a dimension.
        band : tuple of int, optional
            An index for each transformed dimension, in frequency order. If left out, they stay dimensions.

        Notes
        -----
        Coefficient k of level m has the coordinates of sample 2^m k. Its waveform is centred up to 2^m − 1
        samples earlier, by an amount that depends on the band.
        """
        return select_band(self._tree, level, branch, band)
