"""Named arrays: NetCDF, HDF5, MATLAB and numpy files."""
