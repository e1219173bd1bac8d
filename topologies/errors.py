"""The one exception that means "the user can fix this"."""

__all__ = ["InputError"]


class InputError(Exception):
    """Bad input or a missing prerequisite. Commands print the message alone and exit with status 2.

    Attributes:
        args: One item, the message. It names the file, the place and the cause, one problem to a line.

    Example:
        >>> import backstop
        >>> try:
        ...     backstop.load_scenario("missing.yaml")
        ... except backstop.InputError as error:
        ...     print(error)
        missing.yaml: cannot read: No such file or directory
    """
