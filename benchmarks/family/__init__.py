"""A family of media beside its targets and its rivals."""
