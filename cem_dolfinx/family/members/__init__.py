"""The parameters of a family, their prior, and the problem of each member."""
