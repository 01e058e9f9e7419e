"""The fine equation solved to a tolerance, with the multiscale space as the coarse level."""
