"""`Choices`: what the user has said about a source."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gexp_jax.data.reading import cell_values
from gexp_jax.data.reading.column_names import ROLES, normalised
from gexp_jax.errors import SpecificationError

Column = str | int
"""How a user chooses a column: by its name, or by its number from 1."""

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def delimiter_named(name: str | None) -> str | None:
    """The character that a user means by "tab", ";" and the like."""
    if name is None:
        return None
    character = _DELIMITERS.get(str(name).lower(), str(name))
    if len(character) != 1 or character in '"\r\n.' or character.isalnum():
        raise SpecificationError(f"delimiter={name!r} cannot separate columns: give one sign, tab or space.")
    return character


class Choices(NamedTuple):
    """The options of `read`, checked. `given` holds the column of each role."""

    given: Mapping[str, Column] = {}
    ignore: Sequence[Column] = ()
    covariates: Sequence[str] = ()
    decimal: str | None = None
    failure_codes: Sequence[str] | None = None
    withdrawn_at: str | None = None
    delimiter: str | None = None
    layout: str | None = None
    sheet: str | int | None = None

    @property
    def wanted(self) -> set[str]:
        """The names that a header must hold."""
        return {normalised(column) for column in [*self.given.values(), *self.ignore]}

    @property
    def splitting(self) -> tuple[object, ...]:
        """The options that decide how a file is split into cells."""
        return self.delimiter, self.decimal, self.layout, self.sheet

    def with_option(self, name: str, value: str) -> "Choices":
        """With one more option, written as on the command line."""
        if name in ROLES:
            return self._replace(given={**self.given, name: value})
        if name == "ignore":
            return self._replace(ignore=[*self.ignore, value])
        if name == "failure_codes":
            return self._replace(failure_codes=list(map(cell_values.word, value.split(","))))
        if name == "delimiter":
            return self._replace(delimiter=delimiter_named(value))
        return self._replace(**{name: value})  # type: ignore[arg-type]
