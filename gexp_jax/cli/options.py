"""Options that several commands share."""

from collections.abc import Iterable
from typing import Annotated

import typer

from gexp_jax.errors import SpecificationError

FAMILY_HELP = "ge, ew, ewg, eeg, weibull, exponential, gamma, lognormal, ew-kundu-gupta, or FILE.py:NAME."

Json = Annotated[bool, typer.Option("--json", help="Print strict JSON.")]
Fix = Annotated[list[str] | None, typer.Option(help="A known parameter, as lam=1. May be repeated.")]


def split_commas(values: Iterable[str] | None) -> list[str]:
    """The distinct items of an option that may be repeated, or hold a list with commas."""
    return list(
        dict.fromkeys(item.strip() for value in values or () for item in value.split(",") if item.strip())
    )


def parse_fixed(values: Iterable[str] | None) -> dict[str, float]:
    """The values of --fix by name."""
    fixed: dict[str, float] = {}
    for item in split_commas(values):
        name, _, number = (part.strip() for part in item.partition("="))
        if name in fixed:
            raise SpecificationError(f"--fix gives {name} two values: keep one.")
        try:
            fixed[name] = float(number)
        except ValueError:
            raise SpecificationError(
                f"--fix {item!r} cannot be read: write NAME=NUMBER, as in lam=1."
            ) from None
    return fixed
