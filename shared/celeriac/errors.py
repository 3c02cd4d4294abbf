"""The exceptions that callers can act on."""


class CeleriacError(Exception):
    """Base of every error that Celeriac raises. The message is fit to show to a person."""


class ConfigError(CeleriacError, ValueError):
    """An agents file, tool or setting is wrong."""


class InputError(CeleriacError, ValueError):
    """A prompt, history, id or limit was refused. Nothing was stored."""


class NotFoundError(CeleriacError, LookupError):
    """No such run, tool output or pending approval."""


class StateError(CeleriacError):
    """The run or session is not in a state that allows the request."""


class StoreError(CeleriacError):
    """Redis refused the request: a wrong password, or data in a newer format."""


class StoreUnavailableError(StoreError):
    """Redis is down, loading or out of memory. The same request can be sent again."""
