"""The labels of a study's tables: the columns that name a cell, and the heading of each estimator."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from gexp_jax.report.paper_names import assigned, loss_name, method_name, parameter_name, scheme_name
from gexp_jax.report.tables.typeset import Typeset, as_latex, sentence
from gexp_jax.studies.summary.method_ranks import Contender
from gexp_jax.studies.summary.study_rows import scheme_label

Cells = Sequence[Mapping[str, Any]]

_LONGEST_SCHEME = 24  # letters; longer schemes are numbered, and spelled out in the title
_TRUTH_DIGITS = 12


class CellLabels(NamedTuple):
    """`columns` tell the cells apart, by heading. `shared` says in phrases what all cells have in common."""

    columns: dict[str, list[str]]
    shared: list[str]

    def of_cell(self, cell: int) -> list[str]:
        return [values[cell] for values in self.columns.values()]


def _varies(values: Sequence[str]) -> bool:
    return len(set(values)) > 1


def _shared_scheme(label: str) -> Typeset:
    if label == "complete":
        return Typeset("scheme complete", "complete samples")
    return Typeset(f"scheme {label}", as_latex(scheme_name(label)))


def _add_schemes(labels: CellLabels, cells: Cells) -> None:
    kinds = {cell["scheme"]["kind"] for cell in cells}
    if kinds - {"complete"} == {"type2"}:
        # Papers print complete samples among Type II ones with r = n.
        labels.columns[parameter_name("r")] = [str(cell["scheme"].get("r", cell["n"])) for cell in cells]
        return
    schemes = [scheme_label(cell["scheme"]) for cell in cells]
    distinct = list(dict.fromkeys(schemes))
    if len(distinct) == 1:
        labels.shared.append(_shared_scheme(distinct[0]))
    elif max(map(len, distinct)) <= _LONGEST_SCHEME:
        labels.columns["scheme"] = schemes
    else:
        labels.columns["scheme"] = [str(distinct.index(scheme) + 1) for scheme in schemes]
        for number, scheme in enumerate(distinct, 1):
            labels.shared.append(sentence(f"scheme {number} is ", scheme_name(scheme)))


def _true_value(cell: Mapping[str, Any], name: str) -> str:
    if name not in cell["truth"]:
        return "drawn"
    return f"{cell['truth'][name]:.{_TRUTH_DIGITS}g}"


def _add_true_values(labels: CellLabels, cells: Cells) -> None:
    for name in dict.fromkeys(name for cell in cells for name in cell["truth"]):
        values = [_true_value(cell, name) for cell in cells]
        if not _varies(values):
            labels.shared.append(assigned(name, cells[0]["truth"][name], _TRUTH_DIGITS))
        elif name in labels.columns:  # a parameter called n or r
            labels.columns[sentence("true ", parameter_name(name))] = values
        else:
            labels.columns[parameter_name(name)] = values


def _add_truth_priors(labels: CellLabels, cells: Cells) -> None:
    priors = [cell["truth_prior"] or "" for cell in cells]
    if _varies(priors):
        labels.columns["truth from"] = priors
    elif priors[0]:
        labels.shared.append(f"truth from {priors[0]}")


def cell_labels(cells: Cells) -> CellLabels:
    """The sample size always gets a column. Any other setting gets one if it differs between cells."""
    labels = CellLabels({parameter_name("n"): [str(cell["n"]) for cell in cells]}, [])
    _add_schemes(labels, cells)
    _add_true_values(labels, cells)
    _add_truth_priors(labels, cells)
    return labels


def estimator_header(
    stubs: Sequence[str], estimators: Sequence[Contender], priors: Sequence[str]
) -> list[list[str]]:
    """A line of methods, then one of the priors' numbers if there are several, and one of any losses."""
    blank = [""] * len(stubs)
    header = [[*stubs, *(method_name(e.method) for e in estimators)]]
    if len(priors) > 1 and any(e.prior for e in estimators):
        headings: dict[str | None, str] = {prior: f"prior {i}" for i, prior in enumerate(priors, 1)}
        header.append([*blank, *(headings.get(e.prior, "") for e in estimators)])
    if any(e.loss for e in estimators):
        header.append([*blank, *(loss_name(e.loss or "") for e in estimators)])
    return header
