"""Mesh files, from Gmsh and XDMF."""
