"""A case's ensemble and its calibration: from the case file to a folder of results."""
