"""The forms in which a user may give a scalar field, as UFL and NumPy see them."""
