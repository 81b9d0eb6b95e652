"""`gexp derive`: print the derivatives of a log-likelihood as formulas."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gexp_jax.cli.options import FAMILY_HELP, Fix, parse_fixed
from gexp_jax.errors import SpecificationError


def derive(
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FORMULAS.toml]", help="Use the family, scheme and symbols of a formula file."
        ),
    ] = None,
    family: Annotated[str | None, typer.Option(help=f"The family: {FAMILY_HELP} The default is ge.")] = None,
    scheme: Annotated[
        str | None,
        typer.Option(help="complete, type1, type2, progressive, hybrid1, hybrid2, plan or grouped."),
    ] = None,
    fix: Fix = None,
    latex: Annotated[bool, typer.Option("--latex", help="Print LaTeX instead of a formula file.")] = False,
) -> None:
    """Print the scores, information and third derivatives as formulas."""
    if file is not None and (family or fix):
        raise SpecificationError(f"{file} names the family and what is fixed: leave out --family and --fix.")
    settings: dict[str, Any] = {"scheme": scheme, "fix": parse_fixed(fix)}

    from gexp_jax.formulas.derivation import derive as derivation_of

    given = {key: value for key, value in settings.items() if value}
    result = derivation_of(file or family or "ge", **given)
    if latex:
        print(result.to_latex(), end="")
    else:
        print(result.to_toml(), end="")
