"""Readers of users' fields and meshes. They need nothing of the solver."""
