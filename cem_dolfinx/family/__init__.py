"""A family of problems that differ by multipliers, all of which one space serves."""
