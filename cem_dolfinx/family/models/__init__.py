"""A family's equations on the multiscale or the fine space: solves and their derivatives."""
