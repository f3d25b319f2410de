"""What any computation needs around it: whole files, dask and progress."""
