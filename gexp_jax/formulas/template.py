"""A starter formula file."""

import itertools
import os
from pathlib import Path
from typing import Any

import numpy as np

from gexp_jax.errors import SpecificationError
from gexp_jax.formulas.problem.files import header, toml_line
from gexp_jax.formulas.problem.life_tests import data_symbols
from gexp_jax.formulas.problem.quantities import orders_name, positions_name
from gexp_jax.formulas.problem.setting import Setting, make_setting


def _loglik(setting: Setting) -> list[str]:
    """The log-likelihood as a worked line, so that the file passes as it stands."""
    from gexp_jax.formulas.symbolic.appendix import appendix
    from gexp_jax.formulas.symbolic.writing import text_of

    try:
        with np.errstate(all="ignore"):
            return [toml_line(line.name, text_of(line)) for line in appendix(setting, order=0)]
    except SpecificationError:
        return ['# loglik = ""']


def _unused_name(letter: str, taken: tuple[str, ...]) -> str:
    return next(name for name in (letter, f"{letter}0", f"{letter}_0") if name not in taken)


def template(family: str, folder: Path, **settings: Any) -> str:
    """The text of a formula file for `folder`, with every standard name ready to fill in."""
    given = {"family": family, **settings}
    setting = make_setting(**given)
    file, _, variable = family.rpartition(":")
    if file:  # a formula file looks for the user's family beside itself
        given["family"] = f"{Path(os.path.relpath(file, folder)).as_posix()}:{variable}"
    names, d = setting.parameters, len(setting.parameters)

    def indices(order: int) -> list[tuple[int, ...]]:
        return list(itertools.combinations_with_replacement(range(d), order))

    def entries(stem: str, order: int) -> list[str]:
        return [positions_name(stem, index) for index in indices(order)]

    c, t = _unused_name("c", names), _unused_name("t", names)
    groups = {
        "The distribution": ["pdf", "cdf", "survival", "hazard", "quantile"],
        "Scores": [f"score_{name}" for name in names],
        "Second and third derivatives: each digit counts those in one parameter": [
            orders_name(index, d) for order in (2, 3) for index in indices(order)
        ],
        "The observed information, its inverse, and the expected information": [
            name for stem in ("info", "tau", "fisher") for name in entries(stem, 2)
        ],
        "Derivatives of the log prior and of the target": entries("p", 1) + entries("w", 1) + entries("w", 2),
    }
    lines = [
        "# Fill in the formulas that you have, remove their # signs, and run: gexp verify FILE",
        header(given, setting),
        f'# where = {{ {names[0]} = "theta" }}  # our parameters, in symbols listed above',
        f"constants = {{ {c} = [0.5, 2], {t} = [0.3, 1.5] }}  # hyperparameters: a range or a number",
        'prior = "reciprocal"  # or type its logarithm as log_prior = "..."',
        f'target = "survival({t})"',
        "",
        "# The data give these symbols:",
        *(
            f"#   {name:8} {meaning}"
            for name, (_, meaning) in data_symbols(setting.kind, setting.time).items()
        ),
        "",
        "[formulas]",
        "# Name any part, and use the name in other formulas.",
        *_loglik(setting),
    ]
    for title, group in groups.items():
        lines += ["", f"# {title}", *(f'# {name} = ""' for name in group)]
    lines += [
        "",
        "# Under any other name, say what the formula should equal",
        f'# U = {{ formula = "", equals = "-{orders_name((0, 0), d)}" }}',
        f'# estimate = {{ formula = "", equals = "lindley({names[0]}, linex({c}))" }}',
    ]
    return "\n".join(lines) + "\n"
