"""Step 3 of the offline stage: solvers for B u = load on the oversampled patches."""
