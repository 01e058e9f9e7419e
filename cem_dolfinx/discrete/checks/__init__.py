"""Refusals of ill-posed problems, and warnings of leaks and of values out of bounds."""
