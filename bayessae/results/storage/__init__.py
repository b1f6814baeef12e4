"""A fit in one netCDF file."""
