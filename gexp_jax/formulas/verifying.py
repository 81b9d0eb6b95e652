"""`verify` and `assert_formulas`: hand-derived formulas against automatic differentiation."""

import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from gexp_jax.errors import SpecificationError
from gexp_jax.formulas.diagnosis.verdicts import diagnose
from gexp_jax.formulas.problem.files import is_file, settings_of
from gexp_jax.formulas.problem.quantities import function_of_parameters
from gexp_jax.formulas.problem.setting import FamilyLike, make_setting
from gexp_jax.formulas.problem.sheet import make_sheet, option
from gexp_jax.formulas.verification import Verification

__all__ = ["Verification", "assert_formulas", "verify"]


def verify(
    source: FamilyLike | os.PathLike[str], formulas: Mapping[str, Any] | None = None, **settings: Any
) -> Verification:
    """Checks formulas at many parameter values and simulated samples, and traces each fault to its root.

    Give the path of a formula file, or a family and the `formulas` by name. A formula is text, a SymPy
    expression, or a Python function that takes symbols by name. One with a standard name (`pdf`, `loglik`,
    `l_30`, `tau_12`, ...) is checked against that quantity; for any other, give `{"formula": ..., "equals":
    "-l_20"}`.

    Parameters
    ----------
    source : path, str or Family
        A formula file, a family, or the name of a bundled file, such as "achcar-2015-printed".
    formulas : dict, optional
        With a family, the formulas by name.
    **settings
        Those of a file, which they override: `scheme`, `parameters`, `where`, `fix`, `known`, `ranges`,
        `constants`, `time`, `prior`, `log_prior`, `target`, `at` and `seed`.

    Returns
    -------
    Verification

    Examples
    --------
    >>> result = gx.verify(gx.Exponential, {"score_lam": "n/lam - sum(x_i)", "info_11": "n/lam"})
    >>> print(result["info_11"].verdict, "|", result["info_11"].corrected)
    wrong | n/lam^2
    """
    from_file, given = is_file(source), settings_of(source, settings)
    written, at = given.pop("formulas", None), option(given.pop("at", None), "at")
    if from_file and formulas is not None:
        raise SpecificationError("Give a formula file, or a family and formulas, not both.")
    if from_file:
        formulas = written
    with jax.enable_x64(), np.errstate(all="ignore"):
        setting = make_setting(**given)
        for role in ("log_prior", "target"):
            if getattr(setting, role) is not None:
                function_of_parameters(setting, role)  # raises at a typing mistake, even if nothing uses it
        checks = diagnose(make_sheet(formulas, setting, at), setting)
    return Verification(setting.label, setting.kind, setting.parameters, setting.seed, checks)


def assert_formulas(
    source: FamilyLike | os.PathLike[str], formulas: Mapping[str, Any] | None = None, **settings: Any
) -> Verification:
    """`verify` for a test: raises an AssertionError that holds the report, unless every formula passes.

    Parameters
    ----------
    source : path, str or Family
        A formula file, a family, or the name of a bundled file, such as "achcar-2015-printed".
    formulas : dict, optional
        With a family, the formulas by name.
    **settings
        Those of a file, which they override: `scheme`, `parameters`, `where`, `fix`, `known`, `ranges`,
        `constants`, `time`, `prior`, `log_prior`, `target`, `at` and `seed`.

    Examples
    --------
    >>> gx.assert_formulas(gx.Exponential, {"score_lam": "n/lam - sum(x_i)"})
    exponential(lam), complete: 1 of 1 formulas pass.
    """
    __tracebackhide__ = True  # pytest then points at the caller's line
    result = verify(source, formulas, **settings)
    if not result.ok:
        raise AssertionError(repr(result))
    return result
