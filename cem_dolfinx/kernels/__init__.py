"""Direct solvers for small matrices. Their inner loops are in C, compiled on first use."""
