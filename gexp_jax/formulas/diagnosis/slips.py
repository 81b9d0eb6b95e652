"""Naming a slip: from a proved repair, or from the way in which a formula's values miss the true ones."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gexp_jax.formulas.diagnosis.agreement import Trial, reduced
from gexp_jax.formulas.diagnosis.edits import place_of
from gexp_jax.formulas.diagnosis.repairs import Repair, parts_of
from gexp_jax.formulas.problem.quantities import quantities
from gexp_jax.formulas.reference.points import COUNT
from gexp_jax.language.syntax import OPPOSITE, Node, joined, number, symbol

_TITLES = {
    "sign": "A wrong sign",
    "coefficient": "A wrong number",
    "constant_factor": "A constant factor",
    "exponent": "A wrong exponent",
    "operator": "A wrong operator",
    "wrong_symbol": "A wrong symbol",
    "swapped_indices": "Swapped indices",
    "missing_term": "A missing term",
    "missing_factor": "A missing factor",
    "extra_term": "An extra term",
    "extra_factor": "An extra factor",
}


_SIGN_WORDS = {"+": "plus", "-": "minus"}
_LONGEST_QUOTE = 90  # characters
_MATCH = 1e-6  # a relative error
_NEARLY_ALL = 0.9  # of the points must match; at the others, floats may have lost their digits
_LARGEST_DENOMINATOR = 24  # of a factor that someone may have lost


class Slip(NamedTuple):
    """What went wrong, in which term, and the whole formula put right."""

    kind: str
    term: str | None
    explanation: str
    corrected: str | None


def _quoted(node: Node) -> str:
    text = str(node)
    if len(text) <= _LONGEST_QUOTE:
        return f"`{text}`"
    return f"`{text[:50]} ... {text[-35:]}`"


def _text(node: Node | None) -> str | None:
    if node is None:
        return None
    return str(node)


def _slip(kind: str, term: Node | None, detail: str, corrected: Node | None) -> Slip:
    return Slip(kind, _text(term), f"{_TITLES[kind]}: {detail}.", _text(corrected))


def _which_term(position: int, count: int) -> str:
    if count > 1 and position == 0:
        return "the first term"
    if count > 1 and position == count - 1:
        return "the last term"
    return "the term"


def described(repair: Repair, body: Node) -> Slip:
    """The slip that a repair undoes."""
    old, site, corrected = body.at(repair.path), body.at(repair.site), body.replaced(repair.path, repair.new)
    if repair.kind == "sign" and place_of(body, repair.site) == "term":
        position = repair.site[-1]
        term = _which_term(position, len(old.args))
        if repair.path:
            term += f" of {_quoted(old)}"
        sign = _SIGN_WORDS[OPPOSITE[old.text[position]]]
        return _slip("sign", site, f"{term}, {_quoted(site)}, takes a {sign}", corrected)
    if repair.kind.startswith("extra"):
        detail = f"{_quoted(site)} does not belong"
        if repair.path:
            detail += f" in {_quoted(old)}"
        return _slip(repair.kind, site, detail, corrected)
    if repair.kind.startswith("missing"):
        lost = f"`{repair.new.text[-1]} {_quoted(repair.new.args[-1])[1:]}"
        return _slip(repair.kind, repair.new.args[-1], f"{lost} should follow {_quoted(old)}", corrected)
    return _slip(repair.kind, old, f"{_quoted(old)} should be {_quoted(repair.new)}", corrected)


def _matches(values: np.ndarray, expected: np.ndarray) -> bool:
    """Whether they agree at nearly all the points."""
    close = (abs(values - expected) <= _MATCH * abs(expected) + 1e-12).all(1)
    return bool(close[np.isfinite(expected).all(1)].mean() >= _NEARLY_ALL)


def other_indices(trial: Trial, name: str) -> Slip | None:
    """The slip of a formula that is right, but for another entry of the same array."""
    claim, table = trial.sheet[name].claim, quantities(trial.truth.setting)
    assert claim is not None
    (sign, named), *other_terms = claim.parts("add")
    if other_terms or named.op != "name" or named.text not in table:
        return None
    claimed = table[named.text]
    if not claimed.index or not np.any(trial.values(name)):
        return None
    for other, quantity in table.items():
        is_alike = quantity.of == claimed.of and (
            len(quantity.index) == len(claimed.index) or claimed.of == "loglik"
        )
        if not is_alike or quantity == claimed or not quantity.index:
            continue
        true = np.where(trial.truth.points.usable[:, None], trial.truth.quantity(quantity), np.nan)
        if sign == "-":
            true = -true
        if _matches(trial.values(name), true):
            return _slip("swapped_indices", None, f"this is {sign.strip('+')}{other}, not {claim}", None)
    return None


def _simple(value: float) -> Fraction:
    """The nearest simple fraction; 0 for what is no number."""
    if not np.isfinite(value):
        return Fraction(0)
    return Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)


def _times(factor: Fraction, sign: str, term: Node) -> tuple[str, Node]:
    """A term with its sign, multiplied by a factor."""
    parts = term.parts("mul")
    if abs(factor) != 1:
        parts = [*number(abs(factor)).parts("mul"), *parts]
    if factor < 0:
        sign = OPPOSITE[sign]
    return sign, joined("mul", parts)


def _kind_of_weights(wrong: set[Fraction]) -> str:
    if wrong == {-1}:
        return "sign"
    if wrong == {0}:
        return "extra_term"
    return "constant_factor"


def _valued(trial: Trial, name: str, node: Node) -> np.ndarray:
    return reduced(np.zeros((COUNT, 1)) + trial.scope()(node), trial.sheet[name].up_to)


def wrong_weights(trial: Trial, name: str) -> Slip | None:
    """The slip of terms that are right but for their signs and constant factors. A regression finds it."""
    body, expected = trial.sheet[name].body, trial.expected(name)
    if isinstance(body, Node):
        terms = body.parts("add")
        columns = [_valued(trial, name, joined("add", [term])) for term in terms]
    else:
        terms, columns = [], [trial.values(name)]
    *columns, expected = np.broadcast_arrays(*columns, expected)
    table = np.array([*columns, expected]).reshape(len(columns) + 1, -1).T
    table = table[np.isfinite(table).all(1) & table.any(1)]
    if len(table) < 2 * len(columns):
        return None
    table = table / abs(table).max(1, keepdims=True)
    weights = [_simple(weight) for weight in np.linalg.lstsq(table[:, :-1], table[:, -1])[0]]
    changed = [index for index, weight in enumerate(weights) if weight != 1]
    if not changed or not _matches(np.tensordot(np.array(weights, float), columns, 1), expected):
        return None
    kind = _kind_of_weights({weights[index] for index in changed})
    corrected = None
    if terms:
        corrected = joined("add", [_times(weight, *term) for weight, term in zip(weights, terms) if weight])
    if len(set(weights)) == 1:
        return _slip(kind, None, f"the whole formula should be multiplied by {weights[0]}", corrected)
    details = [f"{_quoted(terms[index][1])} should be multiplied by {weights[index]}" for index in changed]
    return _slip(kind, terms[changed[0]][1], ", and ".join(details), corrected)


def _candidates(trial: Trial, name: str) -> list[Node]:
    setting = trial.truth.setting
    powers = []
    for parameter in map(symbol, setting.parameters):
        powers += [parameter, Node("pow", (parameter, number(2))), Node("pow", (parameter, number(3)))]
    counts = [symbol(count) for count in ("n", "r") if count in setting.symbols]
    simple = [joined("mul", [("*", count), ("/", power)]) for count in counts for power in powers]
    parts = parts_of(trial.sheet, name, setting.symbols)
    return [number(1), *simple, *parts, *(Node("call", (part,), "sum") for part in parts)]


def lost_term(trial: Trial, name: str) -> Slip | None:
    """The slip of a formula that is off by a multiple of some simple expression."""
    body, values, expected = trial.sheet[name].body, trial.values(name), trial.expected(name)
    gap = expected - values
    for node in _candidates(trial, name):
        term = _valued(trial, name, node)
        ratios = (gap / term)[np.isfinite(gap / term)]
        if not len(ratios):
            continue
        factor = _simple(float(np.median(ratios)))
        if factor and _matches(values + float(factor) * term, expected):
            lost = _times(factor, "+", node)
            corrected = None
            if isinstance(body, Node):
                corrected = joined("add", [*body.parts("add"), lost])
            return _slip("missing_term", lost[1], f"add {_quoted(joined('add', [lost]))}", corrected)
    return None
