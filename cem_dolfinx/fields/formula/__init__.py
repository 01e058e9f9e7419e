"""The language of formulas, which are parsed and never run as Python."""
