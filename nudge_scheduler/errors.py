"""Errors that the user can fix, which are shown without a traceback."""


class InputError(ValueError):
    """A bad setting, argument or file. The message names the cause and is shown as it stands."""

    exit_status = 2


class NotReady(InputError):
    """A service that is needed, such as Redis, is unavailable. The same command may work later."""

    exit_status = 1
