"""The package's errors and warnings."""

import difflib
from collections.abc import Iterable


class GexpError(Exception):
    """Base of every error that the package raises for bad input.

    Examples
    --------
    >>> try:
    ...     gx.datasets.load("bearings")
    ... except gx.GexpError as error:
    ...     print(type(error).__name__)
    DataError
    """


class DataError(GexpError, ValueError):
    """The observations, or the file that holds them, cannot be used.

    Examples
    --------
    >>> try:
    ...     gx.Sample([1.0, -2.0])
    ... except gx.DataError:
    ...     print("A time must be positive.")
    A time must be positive.
    """


class ParameterError(GexpError, ValueError):
    """A parameter is unknown, missing or outside its range.

    Examples
    --------
    >>> try:
    ...     gx.GE.fix(alpha=-1)
    ... except gx.ParameterError as error:
    ...     print(type(error).__name__)
    ParameterError
    """


class SpecificationError(GexpError, ValueError):
    """A family, model, prior, loss, target, option, study or formula is wrongly specified.

    Examples
    --------
    >>> try:
    ...     gx.losses.linex(0)
    ... except gx.SpecificationError as error:
    ...     print(type(error).__name__)
    SpecificationError
    """


class StorageError(GexpError, OSError):
    """A run cannot be written."""


class StatusWarning(UserWarning):
    """A single fit, outside `jit`, has a status other than `ok`; or a family may be wrongly defined.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=gx.StatusWarning):
    ...     print(gx.mle(gx.Exponential, gx.Sample([1.0, 2.0], event=[0, 0])).status)
    no_finite_maximum
    """


class AccuracyWarning(UserWarning):
    """A result has the status `ok`, but it is likely to be less accurate than you would expect.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=gx.AccuracyWarning):
    ...     posterior = gx.lindley(gx.GE, [1.0, 1.5, 3.0, 4.0])
    """


def suggest(name: object, valid: Iterable[str]) -> str:
    """The end of an error message: the nearest valid name, then all of them."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    listed = f"Valid names: {', '.join(names)}."
    if nearest:
        return f"Did you mean {nearest[0]!r}? {listed}"
    return listed
