"""Step 2 of the offline stage: the spectral problem (1) gives each element its modes."""
