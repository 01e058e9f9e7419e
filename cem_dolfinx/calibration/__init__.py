"""The fit of a family's multipliers to observations, and its uncertainty."""
