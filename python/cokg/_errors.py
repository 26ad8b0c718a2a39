"""The package's exceptions."""


class CokgError(Exception):
    """Something stopped cokg. The message gives the cause and the remedy."""

    __module__ = "cokg"


class InputError(CokgError, ValueError):
    """An argument, a study or a table is wrong. Nothing of it was stored."""

    __module__ = "cokg"


def from_native(message: str, is_bad_input: bool) -> CokgError:
    """Make the exception that the native module raises."""
    return (InputError if is_bad_input else CokgError)(message)
