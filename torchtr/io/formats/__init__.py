"""One module for each format of scientific data."""
