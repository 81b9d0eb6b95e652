"""Which rows of a study a figure shows, and which of them are joined into one line."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.report.figures import canvas
from gexp_jax.studies.summary.study_rows import Row, scheme_label

_KEYS_OF_A_ROW = ("method", "prior", "loss", "n", "scheme", "cell")
_NOT_NUMBERS = ("study", "method", "prior", "scheme", "truth_prior")
_ALWAYS_IN_A_LABEL = ("method", "loss")


class StudyPoint(NamedTuple):
    """A row, its place on the horizontal axis, and the settings that may put it on a line of its own.

    `x` is NaN for an estimator that has no loss constant, when the axis is that constant.
    """

    x: float
    row: Row
    settings: dict[str, Any]


Series = dict[str, list[StudyPoint]]
"""The points of each line, by its label."""


def _settings(row: Row) -> dict[str, Any]:
    """What `where` can choose by. A parameter whose name is taken, such as n, is called `truth.n`."""
    settings = {key: row[key] for key in _KEYS_OF_A_ROW}
    settings["scheme"] = scheme_label(row["scheme"])
    for name, value in row["truth"].items():
        if name in _KEYS_OF_A_ROW:
            name = f"truth.{name}"
        settings[name] = value
    return settings


def _rows_with(rows: list[Row], key: str, wanted: list[Any]) -> list[Row]:
    known = dict.fromkeys(name for row in rows for name in _settings(row))
    if key not in known:
        raise SpecificationError(f"where has no key {key!r}. {suggest(key, known)}")
    present = dict.fromkeys(_settings(row).get(key) for row in rows)
    for value in wanted:
        if value not in present:
            choices = ", ".join(repr(choice) for choice in present if choice is not None)
            raise SpecificationError(f"No row has {key} = {value!r}: choose from {choices}.")
    if key in ("prior", "loss"):
        wanted = [*wanted, None]  # the MLE has neither, and stays for comparison
    return [row for row in rows if _settings(row).get(key) in wanted]


def chosen_rows(rows: list[Row], where: Mapping[str, Any]) -> list[Row]:
    for key, wanted in where.items():
        if not isinstance(wanted, list | tuple):
            wanted = [wanted]
        rows = _rows_with(rows, key, list(wanted))
    return rows


def _loss_constant(loss: str | None) -> float:
    """2 for `linex:2`. It is NaN unless the loss has exactly one constant."""
    if loss is None:
        return np.nan
    try:
        return float(loss.partition(":")[2])
    except ValueError:
        return np.nan


def _point(study: str, row: Row, against: str) -> StudyPoint:
    settings = {"study": study, **_settings(row), "truth_prior": row["truth_prior"]}
    if against not in settings or against in _NOT_NUMBERS:
        valid = ["n", "loss", "cell", *row["truth"]]
        raise SpecificationError(f"There is no axis {against!r}. {suggest(against, valid)}")
    cell = settings.pop("cell")
    if against == "cell":
        return StudyPoint(
            float(cell), row, {key: settings[key] for key in ("study", "method", "prior", "loss")}
        )
    if against == "loss":
        constant = _loss_constant(row["loss"])
        if np.isfinite(constant):
            settings["loss"] = row["loss"].partition(":")[0]
        return StudyPoint(constant, row, settings)
    x = settings.pop(against)
    return StudyPoint(float(x), row, settings)


def _varies(key: str, points: Sequence[StudyPoint]) -> bool:
    """Whether a setting varies within a study. What differs only between studies is said by their labels."""
    if key == "study":
        return len({point.settings["study"] for point in points}) > 1
    by_study: dict[str, set[Any]] = {}
    for point in points:
        if point.settings.get(key) is not None:
            by_study.setdefault(point.settings["study"], set()).add(point.settings[key])
    return any(len(values) > 1 for values in by_study.values())


def _phrase(key: str, value: str | float) -> str:
    if isinstance(value, str):
        return value
    return f"{canvas.symbol(key)} = {value:.12g}"


def _joined(points: Sequence[StudyPoint]) -> Series:
    keys = {key for point in points for key in point.settings}
    in_labels = {key for key in keys if key in _ALWAYS_IN_A_LABEL or _varies(key, points)}
    series: Series = {}
    for point in points:
        shown = {
            key: value for key, value in point.settings.items() if key in in_labels and value is not None
        }
        label = ", ".join(_phrase(key, value) for key, value in shown.items())
        series.setdefault(label, []).append(point)
    return series


def _with_kind_of_scheme(point: StudyPoint) -> StudyPoint:
    scheme = point.row["scheme"]
    kind = scheme["kind"]
    if scheme.get("r") == point.row["n"]:
        kind = "complete"
    return point._replace(settings={**point.settings, "scheme": kind})


def _has_one_point_at_each_x(line: Sequence[StudyPoint]) -> bool:
    return len({point.x for point in line}) == len(line)


def series_of(rows: Sequence[tuple[str, Row]], against: str) -> Series:
    """The lines of a figure. Each row comes with the label of its study."""
    points = [_point(study, row, against) for study, row in rows]
    if against == "n":
        # A scheme's settings often change with n. Then its kind alone makes the line.
        by_kind = _joined([_with_kind_of_scheme(point) for point in points])
        if all(map(_has_one_point_at_each_x, by_kind.values())):
            return by_kind
    return _joined(points)
