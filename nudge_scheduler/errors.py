"""The errors that are the user's to mend."""


class InputError(ValueError):
    """A bad setting, argument or file. The message names the cause and is shown as it stands."""

    exit_status = 2


class NotReady(InputError):
    """Something that we need is away. The same command may work later."""

    exit_status = 1
