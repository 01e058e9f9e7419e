"""Inner loops in C, which is compiled on first use: mostly direct solvers for small matrices."""
