"""How `formats` recognises a data file."""

from qwpipe.io.envi_header.pairing import header_of as header_of
