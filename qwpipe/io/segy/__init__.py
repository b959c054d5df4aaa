"""SEG-Y revisions 0 to 2, and Seismic Unix.

This is a small reader of our own, tested against segyio. segyio misreads unnormalised IBM floats and an
unknown number of extended text headers, and cannot open revision 2's extra trace headers; the segy package
refuses extended text headers and odd revision numbers.
"""
