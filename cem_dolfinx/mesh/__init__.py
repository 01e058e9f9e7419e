"""The geometry and the fine Lagrange space. Nothing here knows of the physics."""
