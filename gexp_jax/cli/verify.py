"""`gexp verify`: check a file of hand-derived formulas."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gexp_jax.bundled_examples import examples
from gexp_jax.cli.options import FAMILY_HELP, Fix, Json, parse_fixed
from gexp_jax.cli.output import notify, print_json, require_new_file
from gexp_jax.errors import SpecificationError


def _write_template(file: Path | None, family: str, scheme: str, fixed: dict[str, float]) -> None:
    from gexp_jax.formulas.template import template

    if file is None:
        print(template(family, Path(), scheme=scheme, fix=fixed), end="")
        return
    require_new_file(file)
    text = template(family, file.parent, scheme=scheme, fix=fixed)
    with file.open("x", encoding="utf-8") as stream:
        stream.write(text)
    notify(f"Wrote {file}. Fill it in, then run: gexp verify {file}")


def verify(
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="FORMULAS.toml",
            help=f"A formula file, or a bundled one: {', '.join(examples('formulas'))}.",
        ),
    ] = None,
    seed: Annotated[int | None, typer.Option(help="Try other test points.")] = None,
    template: Annotated[
        bool, typer.Option("--template", help="Write a starter file, or print it if no file is named.")
    ] = False,
    family: Annotated[str | None, typer.Option(help=f"For --template: {FAMILY_HELP}")] = None,
    scheme: Annotated[
        str | None,
        typer.Option(
            help="For --template: complete, type1, type2, progressive, hybrid1, hybrid2, plan or grouped."
        ),
    ] = None,
    fix: Fix = None,
    json: Json = False,
) -> None:
    """Check hand-derived formulas, and find the wrong term."""
    if template:
        if json or seed is not None:
            raise SpecificationError("--template writes a formula file: leave out --json and --seed.")
        _write_template(file, family or "ge", scheme or "complete", parse_fixed(fix))
        return
    if file is None:
        raise SpecificationError("Name a formula file. `gexp verify --template FILE.toml` writes a starter.")
    if family or scheme or fix:
        raise SpecificationError(f"--family, --scheme and --fix go with --template: set them in {file}.")

    from gexp_jax.formulas.verifying import verify as check
    from gexp_jax.report.verdict_tables import print_verification

    options: dict[str, Any] = {}
    if seed is not None:
        options["seed"] = seed
    result = check(file, **options)
    if json:
        print_json(result.to_dict())
    else:
        print_verification(result)
    if not result.ok:
        raise typer.Exit(1)
