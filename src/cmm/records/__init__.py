"""The Record of a measured current, and its calibration. `reading/` gets it out of files."""
