"""The whole way from a file to a `Sample`.

    stage           gives           and decides                                 in
    bytes           FileBytes       if the source is a path, a stream or text   sources.py
    text            Text            the encoding                                decoding.py
    table           Table           the delimiter and the header                to_table/
    typed columns   TypedTable      which cells are numbers, and which words    typed_columns.py
    roles           Roles           which column is the time, the flag, ...     to_roles/
    sample          SampleReading   what each row says of a lifetime            to_sample/

A workbook goes from bytes straight to a table, and a DataFrame starts as one. No stage changes what it was
given. Each hands on, in its result, the notes and doubts that it received and those that it adds. A stage
that cannot go on raises its `Doubt`. Either way, `advice.py` tries the options that the doubt suggests, by
reading the source again, before the user is told of them.
"""

import functools
from collections.abc import Callable
from typing import Any

from gexp_jax.data.reading import advice
from gexp_jax.data.reading.choices import Choices
from gexp_jax.data.reading.decoding import FileBytes, decode
from gexp_jax.data.reading.doubts import CellFault, Doubt
from gexp_jax.data.reading.to_roles.assignment import assign_roles
from gexp_jax.data.reading.to_roles.unused_columns import doubts_about_unused_columns
from gexp_jax.data.reading.to_sample.from_roles import SampleReading, reading_of, trial_sample
from gexp_jax.data.reading.to_table.from_frame import table_of_frame
from gexp_jax.data.reading.to_table.from_lines import table_of_text
from gexp_jax.data.reading.to_table.table import Table
from gexp_jax.data.reading.to_table.workbook import is_workbook, table_of_workbook
from gexp_jax.data.reading.typed_columns import TypedTable, typed
from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError


def read_file(file: FileBytes, choices: Choices) -> SampleReading:
    return _read(columns_of_file(file), choices)


def read_frame(frame: Any, choices: Choices) -> SampleReading:
    columns = typed(table_of_frame(frame))
    return _read(lambda _: columns, choices)


def columns_of_file(file: FileBytes) -> Callable[[Choices], TypedTable]:
    """From bytes to typed columns. The file is split again only under options that change its cells."""
    table_under: Callable[[Choices], Table]
    if is_workbook(file):
        table_under = functools.partial(table_of_workbook, file)
    else:
        table_under = functools.partial(table_of_text, decode(file))
    known: dict[tuple[object, ...], TypedTable] = {}

    def columns_under(choices: Choices) -> TypedTable:
        if choices.splitting not in known:
            known[choices.splitting] = typed(table_under(choices))
        return known[choices.splitting]

    return columns_under


def _read(columns_under: Callable[[Choices], TypedTable], choices: Choices) -> SampleReading:
    """From typed columns to a sample. A doubt ends as an error or as a warning."""

    def attempt(other_choices: Choices) -> Sample:
        return trial_sample(assign_roles(columns_under(other_choices), other_choices), other_choices)

    try:
        columns = columns_under(choices)
        roles = assign_roles(columns, choices)
        reading = reading_of(roles, choices)
    except Doubt as doubt:
        raise DataError(advice.message_for(doubt, choices, attempt, is_fatal=True)) from None
    except CellFault as fault:
        raise DataError(str(fault)) from None
    advice.warn_of([*doubts_about_unused_columns(roles), *reading.doubts], choices, attempt)
    return reading
