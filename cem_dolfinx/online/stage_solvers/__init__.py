"""What solves one linear equation: a steady problem, or a stage of a time step."""
