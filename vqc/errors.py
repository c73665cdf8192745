"""The two ways a job fails, and the one warning."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class ComputationError(RuntimeError):
    """The input was valid, but no trustworthy answer was reached."""


class PrecisionWarning(UserWarning):
    """float64 input is about to be truncated to float32."""


class ConditioningWarning(UserWarning):
    """An answer is very sensitive to the statistics assumed."""
