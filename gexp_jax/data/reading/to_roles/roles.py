"""`Roles`: the column that plays each role in a table."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass

from gexp_jax.data.reading.typed_columns import TypedColumn, TypedTable

ByRole = Mapping[str, TypedColumn]
"""Columns by role. A role is one of `column_names.ROLES`, or one of the two lists below."""

FAILURE_TIMES = "failure times"
SUSPENSION_TIMES = "suspension times"
FLAGS = ("event", "censored")
"""The roles that tell a failure from a right-censored time."""


def has_flag(columns: ByRole) -> bool:
    return any(role in columns for role in FLAGS)


@dataclass(frozen=True)
class Roles:
    """If any column is unused, one has the role `time` or `upper`: unused columns are judged beside it."""

    table: TypedTable
    columns: ByRole
    guessed: Set[str]  # the roles that the user did not choose
    unused: Sequence[TypedColumn]  # without those that the user ignores or declares to be covariates
    notes: Sequence[str]
