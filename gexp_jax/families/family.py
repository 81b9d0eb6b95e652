"""`Family`: a lifetime distribution written as one function, with the rest derived."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.errors import ParameterError, SpecificationError
from gexp_jax.families.checking import before_drawing, on_first_use
from gexp_jax.families.composition import compose, is_base
from gexp_jax.families.definition import UNNAMED, Definition, Hints, Params, Stated
from gexp_jax.families.documentation import PRINTED, FamilyHelp
from gexp_jax.families.function_values import Form, broadcast, values_at
from gexp_jax.families.limits import Limit
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.stated import with_closed_forms, with_stated_hints
from gexp_jax.families.stating import Formula, define, stated, written_form
from gexp_jax.numerics.compiler.compilation import compiled, small
from gexp_jax.numerics.compiler.user_function import UserFunction
from gexp_jax.numerics.constraints import Constraint, positive
from gexp_jax.numerics.keys import as_key, log_uniform
from gexp_jax.numerics.pytree import Array, ArrayLike, Seed, as_float, is_traced, pytree, static
from gexp_jax.numerics.sizes import require_draws
from gexp_jax.numerics.space import Space
from gexp_jax.status import warn

Ends = tuple[float | str, float | str] | Constraint | None
Setting = Constraint | Parametric | str
"""The range of a parameter, or the base of a generator."""


@pytree
class Family(Parametric):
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
    def _stated(cls, role: str, formula: Formula, support: Any, settings: Mapping[str, Any]) -> "Family":
        bases = {name: value for name, value in settings.items() if is_base(name, value)}
        ranges = {name: value for name, value in settings.items() if name not in bases}
        if not bases:
            return cls(define(role, formula, support, ranges), {})
        # A base may be named in the catalogue, which cannot be loaded until this class exists.
        lookup = importlib.import_module("gexp_jax.families.lookup")
        law = compose(role, formula, support, ranges, lookup.find_bases(bases))
        return cls(law.definition, {}).fix(**law.fixed)

    @classmethod
    def from_cdf(cls, cdf: Formula, /, *, support: Ends = None, **constraints: Setting) -> "Family":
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
        return cls._stated("cdf", cdf, support, constraints)

    @classmethod
    def from_sf(cls, sf: Formula, /, *, support: Ends = None, **constraints: Setting) -> "Family":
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
        return cls._stated("sf", sf, support, constraints)

    @classmethod
    def from_pdf(cls, pdf: Formula, /, *, support: Ends = None, **constraints: Setting) -> "Family":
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
        return cls._stated("pdf", pdf, support, constraints)

    @classmethod
    def from_cumulative_hazard(
        cls, cumulative_hazard: Formula, /, *, support: Ends = None, **constraints: Setting
    ) -> "Family":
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
        return cls._stated("cumulative_hazard", cumulative_hazard, support, constraints)

    @classmethod
    def from_logcdf(cls, logcdf: Formula, /, *, support: Ends = None, **constraints: Setting) -> "Family":
        """A family from the log of its distribution function. The arguments are those of `from_cdf`.

        Examples
        --------
        >>> round(float(gx.Family.from_logcdf("a log(1 - exp(-x))").sf(1.0, a=1)), 4)
        0.3679
        """
        return cls._stated("logcdf", logcdf, support, constraints)

    @classmethod
    def from_logsf(cls, logsf: Formula, /, *, support: Ends = None, **constraints: Setting) -> "Family":
        """A family from the log of its survival function. The arguments are those of `from_cdf`.

        Examples
        --------
        >>> round(float(gx.Family.from_logsf("-a x").sf(1.0, a=1)), 4)
        0.3679
        """
        return cls._stated("logsf", logsf, support, constraints)

    @classmethod
    def from_logpdf(cls, logpdf: Formula, /, *, support: Ends = None, **constraints: Setting) -> "Family":
        """A family from its log density. The arguments are those of `from_pdf`.

        Examples
        --------
        >>> round(float(gx.Family.from_logpdf("log(a) - a x").sf(1.0, a=1)), 4)
        0.3679
        """
        return cls._stated("logpdf", logpdf, support, constraints)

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
        time = lambda role: "log_q" if role == "inverse_logcdf" else "x"
        closed = [stated(role, f, space, time(role)) for role, f in offered.items() if f is not None]
        return Family(self.definition.then(with_closed_forms, *closed), self.fixed)

    def with_hints(
        self,
        *,
        quantile: Formula | None = None,
        start: Callable[[Array, Array], Params] | None = None,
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
            The name of a parameter a with F = G^a, and of one that enters only as rate * x.
        unimodal : bool, optional
            That the likelihood has at most one local maximum.
        limits : list of Limit, optional
            The laws at the ends of all its ridges, beside those that a generator took from its base.

        Examples
        --------
        >>> gx.Family.from_cdf("(1 - exp(-l x))^a").with_hints(exponent="a", rate="l").hints.rate
        'l'
        """
        space = self.definition.space
        for role, name in (("exponent", exponent), ("rate", rate)):
            if name is not None and space[name] != positive:
                raise SpecificationError(f"The {role} {name!r} must have the constraint gx.positive.")
        offered = {
            "exponent": exponent,
            "rate": rate,
            "unimodal": unimodal,
            "all_limits": True if limits is not None else None,
        }
        given = tuple((role, hint) for role, hint in offered.items() if hint is not None)
        starting = None if start is None else Stated("start", UserFunction(start, "start hint", [0.0, 0.0]))
        if not all(isinstance(limit, Limit) for limit in limits or ()):
            raise SpecificationError("limits takes a list of gx.Limit.")
        ends = [limit._checked(space) for limit in limits or ()]
        definition = self.definition.then(with_stated_hints, given, starting, *ends)
        if quantile is not None:
            definition = definition.then(with_closed_forms, stated("quantile", quantile, space, "q"))
        return Family(definition, self.fixed)

    def fix(self, **values: ArrayLike) -> "Family":
        """The family with some parameters known. The values are data: changing one compiles nothing.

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
        return shown if name == UNNAMED else name.replace(UNNAMED, f"[{shown}]")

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
        return sides and f"{sides[0]}(x) = {sides[1]}"

    def __repr__(self) -> str:
        if self.definition.name != UNNAMED or not self.formula:
            return super().__repr__()
        support = self.definition.support
        return self.formula.replace("(x)", f"(x; {self._listed()})", 1) + f" on {support}" * (
            not support.is_usual
        )

    def _current(self) -> "Family":
        if (definition := self.definition.current()) is self.definition:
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
        return 1 if self.definition.has_tails else 500  # the tail of a density is a quadrature

    def _at(self, function: str, x: Array, params: Params, form: Form = "plain") -> jax.Array:
        return values_at(self._current().definition, function, as_float(x), self.complete(params), form)

    def logpdf(self, x: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """The log density.

        Parameters
        ----------
        x : float or array
            The times.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.logpdf(0.5, alpha=2, lam=1)), 4)
        -0.7396
        """
        return self._at("logpdf", x, params)

    def logcdf(self, x: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """The log of the distribution function.

        Parameters
        ----------
        x : float or array
            The times.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.logcdf(0.5, alpha=2, lam=1)), 4)
        -1.8655
        """
        return self._at("logcdf", x, params)

    def logsf(self, x: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """The log of the survival function.

        Parameters
        ----------
        x : float or array
            The times.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.logsf(0.5, alpha=2, lam=1)), 4)
        -0.1682
        """
        return self._at("logsf", x, params)

    def pdf(self, x: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """The density.

        Parameters
        ----------
        x : float or array
            The times.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.pdf(0.5, alpha=2, lam=1)), 4)
        0.4773
        """
        return self._at("logpdf", x, params, "exp")

    def cdf(self, x: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """The distribution function.

        Parameters
        ----------
        x : float or array
            The times.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.cdf(0.5, alpha=2, lam=1)), 4)
        0.1548
        """
        return self._at("logcdf", x, params, "exp")

    def sf(self, x: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """The survival function, or reliability.

        Parameters
        ----------
        x : float or array
            The times.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.sf(0.5, alpha=2, lam=1)), 4)
        0.8452
        """
        return self._at("logsf", x, params, "exp")

    def hazard(self, x: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """The hazard rate, density over survival.

        Parameters
        ----------
        x : float or array
            The times.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.hazard(0.5, alpha=2, lam=1)), 4)
        0.5647
        """
        return self._at("log_hazard", x, params, "exp")

    def cumulative_hazard(self, x: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """Minus the log of the survival function.

        Parameters
        ----------
        x : float or array
            The times.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.cumulative_hazard(0.5, alpha=2, lam=1)), 4)
        0.1682
        """
        return self._at("logsf", x, params, "negative")

    def quantile(self, q: ArrayLike, /, **params: ArrayLike) -> jax.Array:
        """The time by which a fraction `q` has failed.

        Parameters
        ----------
        q : float or array
            The probabilities.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> round(float(gx.GE.quantile(0.5, alpha=2, lam=1)), 4)
        1.2279
        """
        q = as_float(q)
        if not is_traced(q) and not np.all(inside := (q >= 0) & (q <= 1)):
            raise ParameterError(f"The probability {q[~inside].flat[0]:g} is outside [0, 1].")
        family = self._current()
        times = _quantile(q, self.complete(params), definition=family.definition)
        if not is_traced(times) and np.isnan(times).any():
            warn(
                f"A quantile of {family.name} is NaN: it lies below 0, or where the formula cannot be "
                "computed."
            )
        return times

    def sample(self, key: Seed, shape: int | tuple[int, ...] = (), /, **params: ArrayLike) -> jax.Array:
        """Random lifetimes, by inversion. `key` is a JAX key or an integer seed.

        Parameters
        ----------
        key : int or JAX key
            The seed.
        shape : int or tuple
            How many lifetimes are drawn.
        **params : float or array
            The value of each free parameter.

        Returns
        -------
        array

        Examples
        --------
        >>> gx.GE.sample(0, (3, 20), alpha=2, lam=1).shape
        (3, 20)
        """
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        key, values = as_key(key), self.complete(params)
        require_draws(*np.broadcast_shapes(shape, *map(np.shape, values.values())))
        return _sample(key, values, definition=drawable(self, values), shape=shape)


Family.__doc__ = FamilyHelp(Family.__doc__)  # type: ignore[assignment]


def drawable(model: Parametric, params: Params) -> Definition:
    """The law of a model from which lifetimes are about to be drawn, at values of all its parameters."""
    model = model._current()
    definition = model.lifetime_law("A simulation")
    before_drawing(definition, params, lambda: model.name)
    return definition


@compiled("definition", light=small)
def _quantile(q: Array, params: Params, *, definition: Definition) -> Array:
    x = broadcast(definition.inverse_logcdf, jnp.log(jnp.where((q == 0) | (q == 1), 0.5, q)), params)
    lower, upper = definition.support.ends(params)
    return jnp.where(q == 0, lower, jnp.where(q == 1, upper, x))


@compiled("definition", "shape")
def _sample(key: Array, params: Params, *, definition: Definition, shape: tuple[int, ...]) -> Array:
    shape = jnp.broadcast_shapes(shape, *map(jnp.shape, params.values()))
    return broadcast(definition.inverse_logcdf, log_uniform(key, shape), params)
