"""A linear run in the rational Krylov space of the responses to its own data."""
