"""Finding a column by its name: the one that the user chose, or the one that is named for a role."""

import re
from collections.abc import Sequence

from gexp_jax.data.reading import column_names, flag_words
from gexp_jax.data.reading.choices import Column
from gexp_jax.data.reading.column_names import normalised, role_of
from gexp_jax.data.reading.doubts import Doubt, Suggestion
from gexp_jax.data.reading.to_roles.roles import FLAGS
from gexp_jax.data.reading.to_roles.time_column import readings_as_times
from gexp_jax.data.reading.typed_columns import TypedColumn, TypedTable
from gexp_jax.errors import DataError, suggest

_LEGEND = re.compile(r"[(\[].*(\d|cens|=)", re.IGNORECASE)
_LONGEST_COLUMN_NUMBER = 8  # digits


def chosen_column(table: TypedTable, choice: Column, purpose: str) -> TypedColumn:
    """The column with exactly this name; failing that, with another spelling of it; or with this number."""
    text = str(choice).strip()
    found = [column for column in table.columns if column.name == text]
    if not found:
        found = [column for column in table.columns if column.name and column.key == normalised(text)]
    if len(found) == 1:
        return found[0]
    if found:
        raise DataError(f"{table.source} has {len(found)} columns named {text!r}: give a column's number.")
    if text.isdecimal() and len(text) <= _LONGEST_COLUMN_NUMBER and 1 <= int(text) <= len(table.columns):
        return table.columns[int(text) - 1]
    handles = [column.handle for column in table.columns]
    raise DataError(f"{table.source} has no column {text!r} for {purpose}. {suggest(text, handles)}")


def column_named_for(role: str, table: TypedTable, free: Sequence[TypedColumn]) -> TypedColumn | None:
    """The one free column whose name announces this role. If there are several, the user is asked."""
    found = _candidates(role, free)
    if not found:
        return None
    if len(found) == 1:
        return found[0]
    if role == "time":
        readings = readings_as_times(table, found, free)
    else:
        readings = [Suggestion.of(f"it is {column.label}", **{role: column.handle}) for column in found]
    labels = " and ".join(column.label for column in found)
    raise Doubt(
        f"{table.source}: {labels} could each be the {role} column.",
        readings,
        f"Any column can be chosen with --{role.replace('_', '-')}.",
    )


def _best_named(role: str, free: Sequence[TypedColumn]) -> list[TypedColumn]:
    """The columns that bear the role's own name; failing that, a usual one; failing that, a rarer one."""
    exact = [column for column in free if column.key == role]
    if exact:
        return exact
    usual = [column for column in free if role_of(column.key) == role]
    if len(free) > 1:
        usual = [column for column in usual if not column.is_index]
    rarer = []
    if role in column_names.LESS_USUAL:
        rarer = [column for column in free if column.is_named_like(column_names.LESS_USUAL[role])]
    if [column.key for column in usual] == ["x"]:  # beside a column "surv", x is a covariate
        survival = [column for column in rarer if column.is_named_like(column_names.SURVIVAL)]
        if survival:
            return survival
    if usual:
        return usual
    return rarer


def _candidates(role: str, free: Sequence[TypedColumn]) -> list[TypedColumn]:
    if role not in FLAGS:
        return _best_named(role, free)
    # A name such as "event (1 = censored)" may overrule the convention.
    found = _best_named(role, [column for column in free if not _LEGEND.search(column.name)])
    # Beside a status, a column "death" with many values holds dates or times.
    with_few_values = [column for column in found if len(column.words) <= flag_words.MOST_CODES]
    if with_few_values:
        return with_few_values
    return found
