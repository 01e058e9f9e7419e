"""The fine and the multiscale space beside each other, plain PETSc and MODFLOW 6."""
