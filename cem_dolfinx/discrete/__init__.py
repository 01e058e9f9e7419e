"""The problem's UFL forms as matrices on the coarse elements, and their norms."""
