"""The error for anything that a user can put right by changing what they passed."""


class InputError(ValueError):
    """Bad input. The message names the argument, file or field, and the cure."""
