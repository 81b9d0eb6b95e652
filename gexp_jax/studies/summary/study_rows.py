"""The rows of a study's table. A row is a dict, as in the JSON of `gexp study`."""

from collections.abc import Mapping, Sequence
from typing import Any

Row = Mapping[str, Any]


def rests_on_outliers(row: Row) -> bool:
    """Whether a few extreme replicates decide its mean and its RMSE."""
    return "outlier_dominated" in row["flags"]


def exists(row: Row) -> bool:
    """False if a check found that the Bayes estimate does not exist on some replicate."""
    return "does_not_exist" not in row["flags"] and "improper" not in row["flags"]


def failure_count(row: Row) -> int:
    """The replicates that failed, with those that the design keeps all the same."""
    return row["failed"] + row["kept"]


def as_shown(cell: Mapping[str, Any]) -> Mapping[str, Any]:
    """A manifest's cell with the scheme that its data had, which a user's generator may have set."""
    return {**cell, "scheme": cell.get("observed", cell["scheme"])}


def _setting_text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_setting_text, value))}]"
    if isinstance(value, str):
        return value
    return f"{value:.12g}"


def scheme_label(scheme: Mapping[str, Any]) -> str:
    """A row's scheme in a few characters, as in `type2(r=20)`."""
    settings = [f"{name}={_setting_text(value)}" for name, value in scheme.items() if name != "kind"]
    if not settings:
        return str(scheme["kind"])
    return f"{scheme['kind']}({', '.join(settings)})"


def _spread_out(key: str, entries: Sequence[Mapping[str, Any]], default: int | None) -> dict[str, list[Any]]:
    names = dict.fromkeys(name for entry in entries for name in entry)
    return {f"{key}.{name}": [entry.get(name, default) for entry in entries] for name in names}


def flat_columns(rows: Sequence[Row]) -> dict[str, list[Any]]:
    """Rows as columns of plain values. A nested dict becomes `truth.alpha`, `statuses.ok` and so on."""
    if not rows:
        return {}
    columns: dict[str, list[Any]] = {}
    for key in rows[0]:
        values = [row[key] for row in rows]
        if key == "scheme":
            columns[key] = [scheme_label(scheme) for scheme in values]
        elif key == "flags":
            columns[key] = [" ".join(flags) for flags in values]
        elif key == "statuses":
            columns |= _spread_out(key, values, default=0)
        elif isinstance(values[0], Mapping):
            columns |= _spread_out(key, values, default=None)
        else:
            columns[key] = values
    return columns
