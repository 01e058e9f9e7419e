"""The Galerkin systems of the fine and the multiscale space, and their equations and states."""
