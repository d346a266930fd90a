"""One module for each format, with its reader beside its writer.

A format's module has ``list_arrays``, and may have ``describe`` and ``write``; `registry` says what
each does. Four modules serve others: `cf` serves netCDF, HDF5 and zarr, `maps` serves TIFF and
ENVI, `text_rows` serves `text`, and `table_labels` serves `table`.
"""
