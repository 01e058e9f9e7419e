"""The errors and the warning that the package raises, always on every rank."""


class InputError(ValueError):
    """The problem, a setting or a file is not valid. The message names the cause."""


class SolveError(RuntimeError):
    """A solver failed on valid input. The message names the solver and a remedy."""


class AccuracyWarning(UserWarning):
    """The answer may be less accurate than it looks. The message names a remedy."""
