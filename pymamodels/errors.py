"""The errors that the toolkit raises on purpose. Each message names the cause and the fix."""


class PymamodelsError(Exception):
    """Base class of the toolkit's own errors."""


class InputError(PymamodelsError, ValueError):
    """A model, name, setting or file that the toolkit cannot use as given."""


class SolveError(PymamodelsError, RuntimeError):
    """A computation that the caller cannot do without has failed."""
