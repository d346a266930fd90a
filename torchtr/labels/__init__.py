"""What a dataset's numbers mean. Nothing here knows of rings, or of how the numbers are stored.

- `description`: names, coordinates and units, and how they stay with an array or a result.
- `missing`: which cells were missing, in little space.
- `serial`: a description as bytes, for the library's files.
- `interop`: to and from xarray and pandas.
"""
