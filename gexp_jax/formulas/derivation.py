"""`derive`: the right formulas, from the family's own JAX functions."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from gexp_jax.formulas.problem.files import header, settings_of, toml_line
from gexp_jax.formulas.problem.setting import FamilyLike, Setting, make_setting
from gexp_jax.inference.results import Tabular


@dataclass(frozen=True, repr=False)
class Derivation(Tabular):
    """Derived formulas: the named parts, the log-likelihood, scores, information and third derivatives."""

    _formulas: tuple[tuple[str, str], ...]
    _header: str
    _lines: Any
    _setting: Setting

    @property
    def formulas(self) -> dict[str, str]:
        """The text of each formula by name, as `verify` takes it."""
        return dict(self._formulas)

    def to_toml(self) -> str:
        """A formula file."""
        return "\n".join([self._header, "", "[formulas]", *(toml_line(*item) for item in self._formulas), ""])

    def to_latex(self) -> str:
        """The formulas as LaTeX for an appendix. It needs the package amsmath."""
        from gexp_jax.formulas.symbolic.writing import latex_of

        return latex_of(self._lines, self._setting)

    def _columns(self) -> Mapping[str, Any]:
        return {"name": list(self.formulas), "formula": list(self.formulas.values())}

    def __repr__(self) -> str:
        return "\n".join(f"{name} = {text}" for name, text in self._formulas)


def score_and_information(setting: Setting) -> str:
    """LaTeX for an appendix that stops short of the third derivatives."""
    from gexp_jax.formulas.symbolic.appendix import appendix
    from gexp_jax.formulas.symbolic.writing import latex_of

    with jax.enable_x64(), np.errstate(all="ignore"):
        return latex_of(appendix(setting, order=2), setting)


def derive(source: FamilyLike | os.PathLike[str], **settings: Any) -> Derivation:
    """The log-likelihood, scores, observed information and third derivatives of a family, as formulas.

    Parameters
    ----------
    source : Family, str or path
        A family, or a formula file to have them in its symbols.
    **settings
        Those of `verify`, of which `scheme`, `parameters`, `where`, `fix`, `known` and `time` matter here.

    Returns
    -------
    Derivation
        Its `to_toml` gives a formula file, and its `to_latex` an appendix.

    Examples
    --------
    >>> "score_lam" in gx.derive(gx.Exponential, scheme="type2").to_toml()
    True
    """
    from gexp_jax.formulas.symbolic.appendix import appendix
    from gexp_jax.formulas.symbolic.writing import text_of

    given = {
        key: value for key, value in settings_of(source, settings).items() if key not in ("formulas", "at")
    }
    with jax.enable_x64(), np.errstate(all="ignore"):
        setting = make_setting(**given)
        lines = appendix(setting)
    return Derivation(
        tuple((line.name, text_of(line)) for line in lines), header(given, setting), lines, setting
    )
