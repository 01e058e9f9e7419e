"""The offline stage: coarse elements, their modes, and the basis on oversampled patches."""
