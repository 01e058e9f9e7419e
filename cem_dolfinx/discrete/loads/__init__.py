"""The data f, g and q as vectors: a sum of shapes in space times weights in time."""
