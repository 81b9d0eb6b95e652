"""Targets, methods and families under the names that papers give them."""

import re
from collections.abc import Iterable, Mapping

from gexp_jax.language.parser import NAME
from gexp_jax.language.typesetting import latex_symbol
from gexp_jax.report import escaping
from gexp_jax.report.tables.number_formats import latex_number
from gexp_jax.report.tables.typeset import Typeset, as_latex, joined_text, sentence

_CURVES = {
    "survival": "S",
    "hazard": "h",
    "cumulative_hazard": "H",
    "quantile": "Q",
    "mean_residual_life": "m",
    "lorenz": "L",
    "bonferroni": "B",
}
_ESTIMATORS = {
    "mle": ("ML", "maximum likelihood"),
    "spacings": ("MPS", "maximum product of spacings"),
    "minimum_distance": ("CvM", "Cramér-von Mises"),
    "minimum_distance cvm": ("CvM", "Cramér-von Mises"),
    "minimum_distance ad": ("AD", "Anderson-Darling"),
    "minimum_distance rtad": ("RTAD", "right-tail Anderson-Darling"),
    "minimum_distance ltad": ("LTAD", "left-tail Anderson-Darling"),
    "minimum_distance ls": ("LS", "least squares"),
    "minimum_distance wls": ("WLS", "weighted least squares"),
    "minimum_distance percentile": ("PC", "percentiles"),
    "moments": ("MM", "the method of moments"),
    "moments raw": ("MM", "the method of moments"),
    "moments l": ("LM", "the method of L-moments"),
    "em": ("EM", "maximum likelihood by the EM algorithm"),
    "cox_snell": ("CS", "maximum likelihood with the Cox-Snell correction"),
    "tierney_kadane": ("TK", "the Tierney-Kadane approximation"),
    "nuts": ("NUTS", "the No-U-Turn sampler"),
}
_NAMED_AFTER_PEOPLE = ("lindley", "gibbs", "metropolis")
_SCHEMES = {
    r"type1\(time=(.*)\)": r"Type I censoring at \1",
    r"type2\(r=(.*)\)": r"Type II censoring at failure \1",
    r"hybrid1\(r=(.*), time=(.*)\)": r"Type I hybrid censoring at failure \1 or time \2",
    r"hybrid2\(r=(.*), time=(.*)\)": r"Type II hybrid censoring at failure \1 or time \2",
    r"progressive\(removed=\[(.*)\]\)": r"progressive Type II censoring with the removals (\1)",
}
_WORDS_OF_MEASURES = {
    "rmse": "RMSE",
    "mse": "MSE",
    "se": "s.e.",
    "mcse": "Monte Carlo s.e.",
    "abs": "absolute",
}

_FAMILIES = {
    **{name: name.upper() for name in ("ge", "ew", "ewg", "eeg")},
    "ew-kundu-gupta": "EW (Kundu-Gupta)",
    "burr-xii": "Burr XII",
    "inverse-weibull": "Inverse Weibull",
    "generalized-gamma": "Generalized gamma",
    "power-function": "Power function",
}


def parameter_name(name: str) -> str:
    """In LaTeX it is a symbol. A name that is not a plain word, such as `lam[age]`, stays text."""
    if re.fullmatch(NAME, name):
        return Typeset(name, f"${latex_symbol(name)}$")
    return name


def target_name(label: str, parameters: Iterable[str]) -> str:
    """In LaTeX, λ for `lam` and S(50) for `survival:50`."""
    if label in parameters:
        return parameter_name(label)
    name, _, argument = label.partition(":")
    if name in _CURVES and re.fullmatch(r"[\d.]+", argument):
        return Typeset(label, f"${_CURVES[name]}({argument})$")
    return Typeset(label, escaping.latex(label.replace("_", " ").replace(":", " at ", 1)))


def method_name(label: str) -> str:
    """In LaTeX, MPS for `spacings` and Lindley for `lindley`."""
    if label in _NAMED_AFTER_PEOPLE:
        return Typeset(label, label.capitalize())
    if label in _ESTIMATORS:
        abbreviation, _ = _ESTIMATORS[label]
        return Typeset(label, abbreviation)
    return label


def abbreviations(labels: Iterable[str]) -> list[str]:
    """A note that spells out the abbreviated methods, if there are any. It appears only in LaTeX."""
    meanings = dict(_ESTIMATORS[label] for label in labels if label in _ESTIMATORS)
    if not meanings:
        return []
    text = "; ".join(f"{short}: {meaning}" for short, meaning in meanings.items())
    return [Typeset("", escaping.latex(f"{text}."))]


def loss_name(label: str) -> str:
    """In LaTeX, LINEX (2) for `linex:2`."""
    name, _, constants = label.partition(":")
    title = name.replace("_", " ").capitalize()
    if name == "linex":
        title = "LINEX"
    if constants:
        title = f"{title} ({constants})".replace("(-", "(−")
    return Typeset(label, as_latex(title))


def measure_name(measure: str) -> str:
    """A study's measure in words, such as "relative RMSE" for `relative_rmse`."""
    return " ".join(_WORDS_OF_MEASURES.get(word, word) for word in measure.split("_"))


def capitalised(text: str) -> str:
    """With a capital first letter. Unlike `str.capitalize`, it leaves the other letters as they are."""
    return text[0].upper() + text[1:]


def scheme_name(label: str) -> str:
    """In LaTeX a run of equal withdrawals is shortened as papers do it, to 0*19."""

    def shortened(run: re.Match[str]) -> str:
        return f"{run[1]}*{run[0].count(',') + 1}"

    short = re.sub(r"(?<![\d.])(\d+)(?:,\1(?![\d.])){3,}", shortened, label)
    short = re.sub(r",(?=\S)", ", ", short)
    for pattern, words in _SCHEMES.items():
        short = re.sub(f"^{pattern}$", words, short)
    return Typeset(label, as_latex(short))


def built_in_name(name: str) -> str:
    """A family of the catalogue, with its capitals."""
    return _FAMILIES.get(name, name.capitalize())


def assigned(name: str, value: float, digits: int = 6) -> Typeset:
    """Such as λ = 0.5."""
    shown = f"{value:.{digits}g}"
    return sentence(parameter_name(name), Typeset(f" = {shown}", f"~$=$~${latex_number(shown)}$"))


def assignments(values: Mapping[str, float], digits: int = 6) -> Typeset:
    return joined_text((assigned(name, float(value), digits) for name, value in values.items()), ", ")
