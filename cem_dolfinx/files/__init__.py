"""Reading and writing: fields, meshes, saved spaces and results."""
