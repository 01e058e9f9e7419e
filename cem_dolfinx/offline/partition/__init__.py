"""Step 1 of the offline stage: the cells are grouped into coarse elements."""
