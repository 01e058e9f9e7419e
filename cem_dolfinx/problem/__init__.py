"""The continuous problem in the user's words: coefficients, conditions, wells and time steps."""
