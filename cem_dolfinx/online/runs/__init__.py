"""The drivers of steady solves and of time-dependent runs, with their error estimates."""
