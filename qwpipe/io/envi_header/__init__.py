"""ENVI's text header, which describes a raw cube or a TIFF beside it."""
