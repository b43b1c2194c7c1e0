"""The one exception that users are meant to see."""


class LyapxError(Exception):
    """Bad input or a failed run. The message names the cause, and commands print it with no traceback."""
