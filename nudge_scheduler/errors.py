"""The one error that is the user's to mend."""


class InputError(ValueError):
    """A bad setting, argument or file. The message names the cause and is shown as it stands."""
