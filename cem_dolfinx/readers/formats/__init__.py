"""The file formats of fields, one module for each."""
