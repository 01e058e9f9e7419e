"""Step 4 of the offline stage: the basis functions (5), and the correctors (8) and (9)."""
