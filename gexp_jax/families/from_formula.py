"""The constructors of `Family`: one for each function that a distribution can be given by."""

import abc
import importlib
from collections.abc import Mapping
from typing import Any, Self

from gexp_jax.families.composition import BaseLaw, compose, is_base
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.stating import Formula, define
from gexp_jax.families.support import Ends
from gexp_jax.numerics.constraints import Constraint

Setting = Constraint | Parametric | str
"""The range of a parameter, or the base of a generator."""


class FromFormula(abc.ABC):
    """The part of `Family` that makes one from a formula."""

    @classmethod
    @abc.abstractmethod
    def _of_law(cls, law: BaseLaw) -> Self:
        """The family with this definition and these known values."""

    @classmethod
    def _from_formula(cls, role: str, formula: Formula, support: Ends, settings: Mapping[str, Any]) -> Self:
        bases = {name: value for name, value in settings.items() if is_base(name, value)}
        ranges = {name: value for name, value in settings.items() if name not in bases}
        if not bases:
            return cls._of_law(BaseLaw(define(role, formula, support, ranges), {}))
        # A base may be named in the catalogue, which cannot be loaded until `Family` exists.
        lookup = importlib.import_module("gexp_jax.families.lookup")
        return cls._of_law(compose(role, formula, support, ranges, lookup.find_bases(bases)))

    @classmethod
    def from_cdf(cls, cdf: Formula, /, *, support: Ends = None, **constraints: Setting) -> Self:
        """A family from its distribution function, written as a paper prints it.

        The formula is rewritten so that it keeps its digits in both tails. On first use it is checked to be
        a distribution.

        Parameters
        ----------
        cdf : str or callable
            Text in the time `x`, which is parsed and never executed; or a function of one time and the
            parameters by name, written with `jax.numpy`.
        support : tuple, optional
            The lowest and the highest time, each a number or the name of a parameter. By default (0, inf).
        **constraints : Constraint, Family or str
            The range of each parameter, such as ``p=gx.unit_interval``. In text, one that is left out is
            positive. With ``G=gx.Weibull``, the letter G in the text is the CDF of that base, whose
            parameters keep their names. A base may also be a family's name, or the text of a CDF.

        Returns
        -------
        Family

        Examples
        --------
        >>> kumaraswamy = gx.Family.from_cdf("1 - (1 - x^a)^b", support=(0, 1))
        >>> kumaraswamy
        F(x; a, b) = 1 - (1 - x^a)^b on (0, 1)
        >>> gx.Family.from_cdf("1 - (1 - G^a)^b", G=gx.Weibull).parameters
        ('a', 'b', 'beta', 'lam')
        """
        return cls._from_formula("cdf", cdf, support, constraints)

    @classmethod
    def from_sf(cls, sf: Formula, /, *, support: Ends = None, **constraints: Setting) -> Self:
        """A family from its survival function.

        Parameters
        ----------
        sf, support, **constraints
            As for `from_cdf`.

        Returns
        -------
        Family

        Examples
        --------
        >>> pareto = gx.Family.from_sf("(k/x)^a", support=("k", float("inf")))
        >>> round(float(pareto.cdf(4.0, a=2, k=2)), 12)
        0.75
        """
        return cls._from_formula("sf", sf, support, constraints)

    @classmethod
    def from_pdf(cls, pdf: Formula, /, *, support: Ends = None, **constraints: Setting) -> Self:
        """A family from its density, which must integrate to 1. Its CDF comes by quadrature, which is slower.

        Parameters
        ----------
        pdf, support, **constraints
            As for `from_cdf`.

        Returns
        -------
        Family

        Examples
        --------
        >>> gx.Family.from_pdf("t^2/(1 + t) * (1 + x) exp(-t x)").parameters
        ('t',)
        """
        return cls._from_formula("pdf", pdf, support, constraints)

    @classmethod
    def from_cumulative_hazard(
        cls, cumulative_hazard: Formula, /, *, support: Ends = None, **constraints: Setting
    ) -> Self:
        """A family from its cumulative hazard, which is minus the log of its survival function.

        Parameters
        ----------
        cumulative_hazard, support, **constraints
            As for `from_cdf`.

        Returns
        -------
        Family

        Examples
        --------
        >>> gx.Family.from_cumulative_hazard("l (exp(x^b) - 1)")
        H(x; b, l) = l*(exp(x^b) - 1)
        """
        return cls._from_formula("cumulative_hazard", cumulative_hazard, support, constraints)

    @classmethod
    def from_logcdf(cls, logcdf: Formula, /, *, support: Ends = None, **constraints: Setting) -> Self:
        """A family from the log of its distribution function. The arguments are those of `from_cdf`.

        Examples
        --------
        >>> round(float(gx.Family.from_logcdf("a log(1 - exp(-x))").sf(1.0, a=1)), 4)
        0.3679
        """
        return cls._from_formula("logcdf", logcdf, support, constraints)

    @classmethod
    def from_logsf(cls, logsf: Formula, /, *, support: Ends = None, **constraints: Setting) -> Self:
        """A family from the log of its survival function. The arguments are those of `from_cdf`.

        Examples
        --------
        >>> round(float(gx.Family.from_logsf("-a x").sf(1.0, a=1)), 4)
        0.3679
        """
        return cls._from_formula("logsf", logsf, support, constraints)

    @classmethod
    def from_logpdf(cls, logpdf: Formula, /, *, support: Ends = None, **constraints: Setting) -> Self:
        """A family from its log density. The arguments are those of `from_pdf`.

        Examples
        --------
        >>> round(float(gx.Family.from_logpdf("log(a) - a x").sf(1.0, a=1)), 4)
        0.3679
        """
        return cls._from_formula("logpdf", logpdf, support, constraints)
