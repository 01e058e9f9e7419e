"""What is solved: the domain, the coefficients, the boundary conditions and the forms."""
