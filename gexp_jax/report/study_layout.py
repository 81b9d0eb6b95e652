"""A study's rows as the papers print them: a table for each target, and a column for each estimator."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from gexp_jax.report import escaping
from gexp_jax.report.paper_names import (
    abbreviations,
    assigned,
    loss_name,
    method_name,
    parameter_name,
    scheme_name,
    target_name,
)
from gexp_jax.report.search_notes import search_notes
from gexp_jax.report.tables.table_model import TextTable, Typeset, as_latex, decimals, joined_text, sentence
from gexp_jax.studies.summary.study_result import Row, StudyResult, as_shown, flat_columns, scheme_label

_STATUS_LETTERS = {
    "no_finite_maximum": "M",
    "not_converged": "C",
    "undefined": "U",
    "improper": "I",
    "does_not_exist": "E",
}
_LONGEST_SCHEME = 24  # longer ones are numbered
_MARKS = {"outlier_dominated": "†", "does_not_exist": "‡", "improper": "‡"}
_WORDS = {"rmse": "RMSE", "mse": "MSE", "se": "s.e.", "mcse": "Monte Carlo s.e.", "abs": "absolute"}


def _bracketed(parts: Sequence[str]) -> str:
    return parts[0] if len(parts) == 1 else f"{parts[0]} ({', '.join(parts[1:])})"


def in_words(measure: str) -> str:
    return " ".join(_WORDS.get(word, word) for word in measure.split("_"))


def stub_columns(cells: Sequence[Mapping[str, Any]]) -> tuple[dict[str, list[str]], list[str]]:
    """The columns that tell cells apart, and in words what all cells share."""
    names = dict.fromkeys(name for cell in cells for name in cell["truth"])
    schemes = [cell["scheme"] for cell in cells]
    # Papers print complete samples among Type II ones with r = n.
    by_r = {scheme["kind"] for scheme in schemes} - {"complete"} == {"type2"}
    failures = [str(cell["scheme"].get("r", cell["n"])) for cell in cells]
    true = lambda cell, name: f"{cell['truth'][name]:.12g}" if name in cell["truth"] else "drawn"
    columns = [
        ("r", failures) if by_r else ("scheme", list(map(scheme_label, schemes))),
        *((name, [true(cell, name) for cell in cells]) for name in names),
        ("truth from", [cell["truth_prior"] or "" for cell in cells]),
    ]
    varying = {parameter_name("n"): [str(cell["n"]) for cell in cells]}
    shared: list[str] = []
    labels = list(dict.fromkeys(columns[0][1]))
    if len(labels) > 1 and max(map(len, labels)) > _LONGEST_SCHEME:
        columns[0] = "scheme", [str(labels.index(label) + 1) for label in columns[0][1]]
        shared += [
            sentence(f"scheme {number} is ", scheme_name(label)) for number, label in enumerate(labels, 1)
        ]
    for name, values in columns:
        if len(set(values)) > 1 or (by_r and name == "r" and name not in varying):
            heading = parameter_name(name) if name in (*names, "r") else name
            varying[sentence("true ", heading) if name in varying else heading] = values
        elif name in cells[0]["truth"]:
            shared.append(assigned(name, cells[0]["truth"][name], 12))
        elif (name, values[0]) == ("scheme", "complete"):
            shared.append(Typeset("scheme complete", "complete samples"))
        elif name == "scheme":
            shared.append(Typeset(f"scheme {values[0]}", as_latex(scheme_name(values[0]))))
        elif values[0]:
            shared.append(f"{name}{' =' * (name in names)} {values[0]}")
    return varying, shared


def _robust(row: Row, relative: bool, digits: int) -> str:
    if "outlier_dominated" not in row["flags"]:
        return ""
    unit = row["true_value"] if relative else 1
    spread = row["robust_se"] if math.isnan(row["median_abs_error"]) else row["median_abs_error"]
    return _bracketed([decimals(row["median"] / unit, digits), decimals(spread / abs(unit), digits)])


def _failures(row: Row) -> str:
    return " ".join(
        f"{row['statuses'][s]}{letter}" for s, letter in _STATUS_LETTERS.items() if s in row["statuses"]
    )


def _notes(rows: Sequence[Row], show: Sequence[str], relative: bool, keep: Sequence[str]) -> Iterator[str]:
    steady = [row for row in rows if "outlier_dominated" not in row["flags"]]
    errors = {
        name: [r[f"{name}_mcse"] for r in steady if math.isfinite(r.get(f"{name}_mcse", math.nan))]
        for name in show
    }
    if largest := [f"{in_words(name)} {max(values):.2g}" for name, values in errors.items() if values]:
        yield f"Largest Monte Carlo s.e.{' without †' * (len(steady) < len(rows))}: {', '.join(largest)}."
    if seen := [
        f"{letter} {s}" for s, letter in _STATUS_LETTERS.items() if any(s in r["statuses"] for r in rows)
    ]:
        kept = (
            f", except for finite values with the status {' or '.join(keep)}"
            if any(r["kept"] for r in rows)
            else ""
        )
        yield f"Failed replicates are counted by status ({', '.join(seen)}) and left out{kept}."
    else:
        yield "No replicate failed."
    if len(steady) < len(rows):
        spread = "robust s.e." if math.isnan(rows[0]["median_abs_error"]) else "median absolute error"
        unit = ", over the true value" if relative else ""
        yield f"† Rests on a few extreme replicates. Below it: median ({spread}){unit}."
    if missing := [row for row in rows if row["nonexistent"]]:
        causes = {"does_not_exist": "an infinite expectation", "improper": "an improper posterior"}
        found = " or ".join(
            text for flag, text in causes.items() if any(flag in row["flags"] for row in missing)
        )
        most = f"{max(row['nonexistent'] for row in missing)} of the {missing[0]['checked']}"
        yield f"‡ The estimate does not exist ({found}) on up to {most} replicates checked."
    if any(row["prior"] is not None and not row["checked"] for row in rows):
        yield "Whether the Bayes estimates exist was not checked."
    if {"coverage", "length"} & set(show) and any(0 < row["intervals"] < row["used"] for row in rows):
        lacking = max(row["used"] - row["intervals"] for row in rows if row["intervals"])
        yield f"Up to {lacking} replicates of an entry gave no interval."


def _panel(result: StudyResult, grid: Sequence[Sequence[Row]], show: Sequence[str], digits: int) -> TextTable:
    stubs, shared = stub_columns(list(map(as_shown, result.manifest["cells"])))
    rows, first = [row for line in grid for row in line], grid[0]
    priors = list(result.manifest["design"]["prior"])
    relative = show[0].startswith("relative") and all(row["true_value"] for row in rows)
    blank = [""] * len(stubs)
    header = [[*stubs, *(method_name(row["method"]) for row in first)]]
    if len(priors) > 1 and any(row["prior"] for row in first):
        header.append(
            [*blank, *(f"prior {priors.index(row['prior']) + 1}" if row["prior"] else "" for row in first)]
        )
    if any(row["loss"] for row in first):
        header.append([*blank, *(loss_name(row["loss"] or "") for row in first)])
    groups: list[list[list[str]]] = []
    for estimates in grid:
        marks = ["".join(dict.fromkeys(_MARKS[flag] for flag in row["flags"])) for row in estimates]
        entries = [
            _bracketed([decimals(row[name], digits) for name in show]) + mark
            for row, mark in zip(estimates, marks)
        ]
        extras = {
            "median": [_robust(row, relative, digits) for row in estimates],
            "failed": list(map(_failures, estimates)),
        }
        groups.append([[*(values[estimates[0]["cell"]] for values in stubs.values()), *entries]])
        groups[-1] += [[*blank, *texts, label] for label, texts in extras.items() if any(texts)]
    # The labels of the extra lines get a column of their own, so that none is read as a parameter's value.
    if labelled := any(len(group) > 1 for group in groups):
        for line in (*header, *(group[0] for group in groups)):
            line.append("")
        for line in (*header, *(line for group in groups for line in group)):
            line.insert(len(stubs), line.pop())
    truths = {row["true_value"] for row in rows}
    if len(truths) == 1 and None not in truths and first[0]["target"] not in first[0]["truth"]:
        shared.append(sentence("true ", _name_of(result, first[0]), f" = {first[0]['true_value']:.6g}"))
    notes = [*_notes(rows, show, relative, result.manifest["keep"]), *search_notes(result.manifest)]
    if any(row["prior"] for row in first):
        notes.insert(
            0, " ".join(f"Prior{f' {i}' * (len(priors) > 1)}: {p}." for i, p in enumerate(priors, 1))
        )
    notes = [*abbreviations(row["method"] for row in first), *notes]
    title = _title(result, first[0], show, shared)
    return TextTable(title, header, groups, len(stubs) + labelled, notes, flat_columns(rows))


def _name_of(result: StudyResult, row: Row) -> str:
    return target_name(row["target"], row["truth"] or result.manifest["design"]["shared"])


def _title(result: StudyResult, row: Row, show: Sequence[str], shared: Sequence[str]) -> Typeset:
    """Short for a terminal, and a sentence for a paper."""
    design, measures = result.manifest["design"], _bracketed([in_words(name) for name in show])
    source = "" if design["generator"] == design["family"] else f" fitted to data from {design['generator']}"
    setting = joined_text([f"{design['family']}{source}", *shared, f"{row['replicates']} replicates"], "; ")
    subject = f"{escaping.latex(measures[0].upper() + measures[1:])} of the estimates"
    caption = f"{subject} of {as_latex(_name_of(result, row))}: {setting.latex}."
    return Typeset(f"{row['target']}: {measures}. {setting}.", caption)


def panels(result: StudyResult, show: Sequence[str], digits: int) -> list[TextTable]:
    """A table for each target. The lines of a cell are its measures, then any robust ones and failures."""
    grids: dict[str, dict[int, list[Row]]] = {}
    for row in result.rows:
        grids.setdefault(row["target"], {}).setdefault(row["cell"], []).append(row)
    return [_panel(result, list(grid.values()), show, digits) for grid in grids.values()]
