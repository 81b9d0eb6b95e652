"""Options that several commands share."""

from collections.abc import Iterable
from typing import Annotated

import typer

from gexp_jax.errors import SpecificationError, suggest
from gexp_jax.language.calls import split_outside_brackets

FAMILY_HELP = (
    "a name such as ge, ew, ewg, weibull, gamma or lomax; a formula such as 'cdf=1 - (1 + x/s)^(-a)', which "
    "may be followed by '; s=(0,10); support=(0,inf); name=mine'; a generator such as "
    "'cdf=1 - (1 - G^a)^b; G=weibull'; or FILE.py:NAME."
)

Json = Annotated[bool, typer.Option("--json", help="Print strict JSON.")]
FORMATS = ("terminal", "markdown", "latex", "html", "csv")
TableFormat = Annotated[str, typer.Option(help=f"How tables are printed: {', '.join(FORMATS)}.")]
Fix = Annotated[list[str] | None, typer.Option(help="A known parameter, as lam=1. May be repeated.")]


def checked_format(format: str, json: bool) -> str:
    """The value of --format, checked before any work."""
    kind = format.strip().lower()
    if kind not in FORMATS:
        raise SpecificationError(f"There is no format {format!r}. {suggest(kind, FORMATS)}")
    if json and kind != "terminal":
        raise SpecificationError(f"--json and --format {kind} both choose the output: keep one.")
    return kind


def split_commas(values: Iterable[str] | None) -> list[str]:
    """The distinct items of an option that may be repeated, or hold a list with commas outside brackets."""
    if values is None:
        return []
    items = [item.strip() for value in values for item in split_outside_brackets(value, ",")]
    return list(dict.fromkeys(item for item in items if item))


def parse_fixed(values: Iterable[str] | None, flag: str = "--fix") -> dict[str, float]:
    """The values of --fix, or of a flag like it, by name."""
    fixed: dict[str, float] = {}
    for item in split_commas(values):
        name, *after_sign = split_outside_brackets(item, "=", 1)
        name = name.strip()
        if name in fixed:
            raise SpecificationError(f"{flag} gives {name} two values: keep one.")
        try:
            fixed[name] = float("".join(after_sign))
        except ValueError:
            raise SpecificationError(
                f"{flag} {item!r} cannot be read: write NAME=NUMBER, as in lam=1."
            ) from None
    return fixed
