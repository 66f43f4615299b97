"""The errors and warnings that skmc raises."""

__all__ = ["FileFormatError", "IntegrandError", "ReliabilityWarning"]


class ReliabilityWarning(UserWarning):
    """A result's stated error cannot be trusted. The text is the result's ``message``."""


class IntegrandError(ValueError):
    """The integrand returned something that cannot be integrated."""


class FileFormatError(ValueError):
    """A saved fit or a checkpoint is cut off, foreign, or from a newer skmc."""
