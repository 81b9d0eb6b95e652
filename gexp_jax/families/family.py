"""`Family`: a lifetime distribution written as one function, with the rest derived.

This file holds what a family is and how it is changed. It inherits its constructors from `from_formula.py`,
and its density, quantiles and the like from `distribution_functions.py`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from gexp_jax.errors import SpecificationError
from gexp_jax.families.checking import before_drawing, on_first_use
from gexp_jax.families.composition import BaseLaw
from gexp_jax.families.definition import UNNAMED, Definition, Hints, Params, StartHint, Stated
from gexp_jax.families.distribution_functions import DistributionFunctions
from gexp_jax.families.documentation import PRINTED, FamilyHelp
from gexp_jax.families.from_formula import FromFormula
from gexp_jax.families.limits import Limit
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.stated import with_closed_forms, with_stated_hints
from gexp_jax.families.stating import Formula, stated, written_form
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.compiler.user_function import UserFunction
from gexp_jax.numerics.constraints import positive
from gexp_jax.numerics.pytree import ArrayLike, pytree, static
from gexp_jax.numerics.space import Space
from gexp_jax.status import warn

_COST_OF_QUADRATURE = 500  # of a tail that is integrated from the density, relative to a closed form


@pytree
class Family(FromFormula, DistributionFunctions):
    """A family of lifetime distributions.

    Build one from a formula with `from_cdf`, `from_sf`, `from_pdf` or `from_cumulative_hazard`, or from the
    logarithm of one with `from_logcdf`, `from_logsf` or `from_logpdf`. Its methods broadcast over arrays.

    Examples
    --------
    >>> lomax = gx.Family.from_cdf("1 - (1 + x/s)^(-a)")
    >>> float(lomax.sf(2.0, a=1, s=2))
    0.5
    """

    definition: Definition = static()
    fixed: dict[str, Array]

    @classmethod
    def _of_law(cls, law: BaseLaw) -> Self:
        return cls(law.definition, law.definition.space.scalars(law.fixed))

    def named(self, name: str) -> "Family":
        """The same family under a name for tables and messages.

        Parameters
        ----------
        name : str

        Returns
        -------
        Family

        Examples
        --------
        >>> gx.Family.from_sf("exp(-a x^2)").named("mine").name
        'mine'
        """
        return Family(replace(self.definition, name=str(name)), self.fixed)

    def with_functions(
        self,
        *,
        logpdf: Formula | None = None,
        logcdf: Formula | None = None,
        logsf: Formula | None = None,
        log_hazard: Formula | None = None,
        log_reversed_hazard: Formula | None = None,
        inverse_logcdf: Formula | None = None,
    ) -> "Family":
        """Closed forms to use in place of derived ones, for speed or for accuracy in a far tail.

        Parameters
        ----------
        logpdf, logcdf, logsf, log_hazard, log_reversed_hazard : str or callable, optional
            Each is a function of the time and the parameters, and is checked against the family.
        inverse_logcdf : str or callable, optional
            The quantile as a function of the log probability, `log_q`.

        Examples
        --------
        >>> gx.Family.from_sf("exp(-a x)").with_functions(log_hazard=lambda x, a: jnp.log(a)).parameters
        ('a',)
        """
        offered = {
            "logpdf": logpdf,
            "logcdf": logcdf,
            "logsf": logsf,
            "log_hazard": log_hazard,
            "log_reversed_hazard": log_reversed_hazard,
            "inverse_logcdf": inverse_logcdf,
        }
        space = self.definition.space
        closed = [stated(role, formula, space) for role, formula in offered.items() if formula is not None]
        return Family(self.definition.then(with_closed_forms, *closed), self.fixed)

    def with_hints(
        self,
        *,
        quantile: Formula | None = None,
        start: StartHint | None = None,
        exponent: str | None = None,
        rate: str | None = None,
        unimodal: bool | None = None,
        limits: Sequence[Limit] | None = None,
    ) -> "Family":
        """True statements about the family that make it faster. All but `unimodal` are checked.

        Parameters
        ----------
        quantile : str or callable, optional
            A closed form, as `quantile(q, **params)`.
        start : callable, optional
            `start(mean, sd)` gives starting values from the mean and standard deviation of the times.
        exponent, rate : str, optional
            `exponent` names a parameter a for which F = G^a. `rate` names one that enters only as rate * x.
        unimodal : bool, optional
            Whether the likelihood has at most one local maximum.
        limits : list of Limit, optional
            All the simpler laws that the family tends to as parameters run to the ends of their ranges.
            Those that a generator inherits from its base need not be listed again.

        Examples
        --------
        >>> gx.Family.from_cdf("(1 - exp(-l x))^a").with_hints(exponent="a", rate="l").hints.rate
        'l'
        """
        space = self.definition.space
        for role, name in (("exponent", exponent), ("rate", rate)):
            if name is not None and space[name] != positive:
                raise SpecificationError(f"The {role} {name!r} must have the constraint gx.positive.")
        offered = {"exponent": exponent, "rate": rate, "unimodal": unimodal}
        given = [(role, hint) for role, hint in offered.items() if hint is not None]
        checked_limits = []
        if limits is not None:
            given.append(("all_limits", True))
            checked_limits = _checked_limits(limits, space)
        stated_start = None
        if start is not None:
            stated_start = Stated("start", UserFunction(start, "start hint", [0.0, 0.0]))
        definition = self.definition.then(with_stated_hints, tuple(given), stated_start, *checked_limits)
        if quantile is not None:
            definition = definition.then(with_closed_forms, stated("quantile", quantile, space))
        return Family(definition, self.fixed)

    def fix(self, **values: ArrayLike) -> "Family":
        """The family with some parameters known. Changing a known value needs no new compilation.

        Parameters
        ----------
        **values : float
            The known parameters, by name.

        Returns
        -------
        Family

        Examples
        --------
        >>> gx.EW.fix(lam=1).parameters
        ('alpha', 'beta')
        """
        return Family(self.definition, {**self.fixed, **self.definition.space.scalars(values)})

    @property
    def name(self) -> str:
        name = self.definition.name
        if self.definition.key or UNNAMED not in name.split():
            return name
        shown = self.formula or f"a JAX {self.definition.main.role}"
        if name == UNNAMED:
            return shown
        return name.replace(UNNAMED, f"[{shown}]")

    @property
    def formula(self) -> str | None:
        """The formula that the family, or the base of its generator, was made from.

        It is None if it is too long to show.

        Examples
        --------
        >>> gx.Lomax.formula
        'F(x) = 1 - (1 + x/scale)^(-alpha)'
        """
        if self.definition.key in PRINTED:
            return PRINTED[str(self.definition.key)]
        sides = written_form(self.definition)
        if sides is None:
            return None
        left, right = sides
        return f"{left}(x) = {right}"

    def __repr__(self) -> str:
        if self.definition.name != UNNAMED or not self.formula:
            return super().__repr__()
        text = self.formula.replace("(x)", f"(x; {self._listed()})", 1)
        if self.definition.support.is_usual:
            return text
        return f"{text} on {self.definition.support}"

    def _current(self) -> "Family":
        definition = self.definition.current()
        if definition is self.definition:
            return self
        family = Family(definition, self.fixed)
        for doubt in on_first_use(definition, self.fixed, lambda: family.name):
            warn(doubt)
        return family

    @property
    def full_space(self) -> Space:
        return self.definition.space

    @property
    def hints(self) -> Hints:
        return self.definition.hints

    def lifetime_law(self, user: str) -> Definition:
        return self.definition

    @property
    def tail_effort(self) -> int:
        if self.definition.has_tails:
            return 1
        return _COST_OF_QUADRATURE


Family.__doc__ = FamilyHelp(Family.__doc__)  # type: ignore[assignment]


def _checked_limits(limits: Sequence[Limit], space: Space) -> list[Limit]:
    if not all(isinstance(limit, Limit) for limit in limits):
        raise SpecificationError("limits takes a list of gx.Limit.")
    return [limit._checked(space) for limit in limits]


def drawable(model: Parametric, params: Params) -> Definition:
    """The model's law, once it is checked that lifetimes can be drawn at these values of its parameters."""
    model = model._current()
    definition = model.lifetime_law("A simulation")
    before_drawing(definition, params, lambda: model.name)
    return definition
