"""`regression`: a family whose parameters follow formulas."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gexp_jax.data.covariates import Covariates
from gexp_jax.data.sample import Sample
from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import OUTSIDE, SELECTED, Definition, Hints, Parts
from gexp_jax.families.family import Family
from gexp_jax.families.lookup import find_family
from gexp_jax.families.parametric import Parametric
from gexp_jax.families.support import Params
from gexp_jax.language.calls import split_outside_brackets
from gexp_jax.model.regression.column_moments import ColumnMoments
from gexp_jax.model.regression.formula_text import read_formula, right_side
from gexp_jax.model.regression.learning import Learned, learn, unnumbered
from gexp_jax.model.sample_for_model import sample_for
from gexp_jax.model.selection import NOT_SELECTED, selected
from gexp_jax.model.terms import total_of
from gexp_jax.numerics.arguments import number_in
from gexp_jax.numerics.arrays import Array
from gexp_jax.numerics.constraints import Constraint, real
from gexp_jax.numerics.pytree import ArrayLike, HostNote, pytree, show, static
from gexp_jax.numerics.space import Space


def design_key(index: int) -> str:
    """The name under which a column of the design is kept among a row's covariates or parameters."""
    return f"@{index}"


def is_design_key(name: str) -> bool:
    return name.startswith("@")


def _at_row(base: Definition, layout: tuple[tuple[str, tuple[str, ...]], ...]) -> Parts:
    """The law of one unit, as a function of the coefficients that `layout` lists for each parameter.

    The unit's row of the design is read from the parameters, by `design_key`. By default it is all 1.
    """

    def family_params(params: Params) -> Params:
        entries = (params.get(design_key(index), 1.0) for index in itertools.count())
        values = dict(params)
        for name, coefficients in layout:
            predictor = sum(params[coefficient] * next(entries) for coefficient in coefficients)
            values[name] = base.space[name].constrain(jnp.asarray(predictor))
        return values

    def in_coefficients(role: str) -> Callable[[Array, Params], Array]:
        return lambda first, params: getattr(base, role)(first, family_params(params))

    functions = {role: in_coefficients(role) for role in (*OUTSIDE, "inverse_logcdf")}
    return base.parts._replace(functions=functions, hints=Hints(), stated=())


class RegressionDesign(NamedTuple):
    """A regression that has met a sample."""

    model: "Regression"
    matrices: list[np.ndarray]  # one for each formula
    sample: Sample  # in a batch, each row now carries the position of its sample


@pytree
class Regression(Parametric):
    """What `regression` gives. Until it has met data, it has no `columns` and so no named coefficients."""

    definition: Definition = static()
    fixed: dict[str, Array]
    formulas: tuple[tuple[str, str], ...] = static()  # each parameter that has a formula, with its text
    columns: tuple[tuple[str, ...], ...] = static(default=())  # the names of each formula's columns
    moments: tuple[ColumnMoments, ...] = ()
    notes: HostNote = static(default=HostNote(None))  # holds a `Learned`

    @property
    def _learned(self) -> Learned:
        return self.notes.value

    @property
    def _samples_apart(self) -> int:
        if self.columns and self._learned.differs_by_sample:
            return self._learned.samples
        return 0

    @property
    def family(self) -> Family:
        """The family, with those of its own parameters that are known."""
        names = self.definition.space.names
        return Family(self.definition, {name: value for name, value in self.fixed.items() if name in names})

    @property
    def name(self) -> str:
        formulas = "; ".join(f"{name} ~ {text}" for name, text in self.formulas)
        return f"{self.family.name} [{formulas}]"

    def coefficients(self) -> Iterator[tuple[str, tuple[str, ...]]]:
        """Each parameter that has a formula, with the names of its coefficients."""
        for (name, _), columns in zip(self.formulas, self.columns):
            yield name, tuple(f"{name}[{column}]" for column in columns)

    @property
    def full_space(self) -> Space:
        if not self.columns:
            raise SpecificationError(
                f"The coefficients of {self.name} depend on the data: fit it, and use fit.model."
            )
        coefficients = dict(self.coefficients())
        ranges: dict[str, Constraint] = {}
        for name, constraint in self.definition.space.items():
            if name in coefficients:
                ranges.update(dict.fromkeys(coefficients[name], real))
            else:
                ranges[name] = constraint
        return Space.of(ranges)

    def fix(self, **values: ArrayLike) -> "Regression":
        """The same with some parameters or coefficients known, as in `fix(**{"lam[age]": 0})`."""
        if self.columns:
            checked = self.full_space.scalars(values)
        else:  # the names are checked once the data have given the coefficients
            checked = {name: number_in(value, name) for name, value in values.items()}
        return replace(self, fixed={**self.fixed, **checked})

    @property
    def hints(self) -> Hints:
        hints = self.definition.hints
        varying = [name for name, text in self.formulas if read_formula(text).variables]
        # Covariates that only stretch time leave a log-concave law's likelihood with one peak.
        only_stretches = all(name == hints.rate or self.definition.space[name].is_real for name in varying)
        return Hints(
            hints.starting_values,
            unimodal=hints.unimodal and only_stretches,
            compound=hints.compound,
            selector=hints.selector,
        )

    @property
    def _variables(self) -> tuple[str, ...]:
        named = (name for _, text in self.formulas for name in read_formula(text).variables)
        return tuple(dict.fromkeys([*named, *self.family._variables]))

    @property
    def _needs_covariates(self) -> bool:
        return self.family._needs_covariates or any(read_formula(text).variables for _, text in self.formulas)

    @property
    def tail_effort(self) -> int:
        return self.family.tail_effort

    def _current(self) -> "Regression":
        return replace(self, definition=self.family._current().definition)

    def _for_data(self, data: Any) -> "Regression":
        if self.columns:
            return self
        return self._design_for(sample_for(self, data)).model

    def _design_for(self, sample: Sample) -> RegressionDesign:
        """The design matrices of a sample. The first data that a regression meets set its columns."""
        if self.columns and self._learned.knows_the_samples_of(sample):
            return RegressionDesign(self, self._learned.matrices(sample), sample)
        sample = unnumbered(sample)
        if self.columns and not self._learned.differs_by_sample:
            return RegressionDesign(self, self._learned.matrices(sample), sample)

        learned, matrices, sample = learn([text for _, text in self.formulas], sample)
        columns = tuple(formula.names for formula in learned.formulas)
        model = replace(self, columns=columns, moments=learned.moments, notes=HostNote(learned))
        fixed = {**dict.fromkeys(model._offsets, 1.0), **self.fixed}
        return RegressionDesign(replace(model, fixed=model.full_space.scalars(fixed)), matrices, sample)

    @property
    def _offsets(self) -> list[str]:
        """The coefficients of the offsets. An offset is a column whose coefficient is fixed at 1."""
        if not self.columns:
            return []
        pairs = zip(self.formulas, self._learned.formulas)
        return [f"{name}[{column}]" for (name, _), formula in pairs for column in formula.offsets]

    def unit_law(self) -> Definition:
        """The law of one unit, whose parameters are the coefficients."""
        return self.definition.then(_at_row, tuple(self.coefficients()), space=self.full_space)

    def lifetime_law(self, user: str) -> Definition:
        if self._needs_covariates:
            raise SpecificationError(
                f"{user} needs one law for all units, and under {self.name} each has its own."
            )
        return self.unit_law()

    def _law_at(self, params: Params, row: Array | Sequence[Array] | None) -> tuple[Definition, Params]:
        entries: Iterator[Any] = itertools.repeat(1.0)
        if row is not None:
            entries = iter(row)
        values = {name: params[name] for name in self.definition.space.names if name in params}
        for name, coefficients in self.coefficients():
            predictor = total_of(params[coefficient] * next(entries) for coefficient in coefficients)
            values[name] = self.definition.space[name].constrain(jnp.asarray(predictor))
        if row is not None and self.hints.selector is not None:
            values[SELECTED] = row[-1]
        return self.definition, values

    def __repr__(self) -> str:
        known = {name: show(value) for name, value in self.fixed.items()}
        implied = dict.fromkeys(self._offsets, "1")
        fixed = ", ".join(f"{name}={value}" for name, value in known.items() if implied.get(name) != value)
        if not fixed:
            return self.name
        return f"{self.name} with {fixed}"


def rows_for(model: Parametric, table: Covariates, shape: tuple[int, ...]) -> np.ndarray:
    """Each unit's row of the design: the columns of every formula, and last the code of its group."""
    matrices = []
    if isinstance(model, Regression):
        matrices = [formula.matrix(table, shape) for formula in model._learned.formulas]
    selector = model.hints.selector
    if selector is None or selector.are_causes:
        group = np.full(shape, NOT_SELECTED, float)
    else:
        group = np.asarray(selected(selector, table).codes, float)
    return np.concatenate([*matrices, group[..., None]], -1)


def _check_formula(family: Family, name: str, text: object) -> None:
    family.space.index(name)  # raises if it is no free parameter
    if not isinstance(text, str):
        raise SpecificationError(f'The formula of {name} must be text, such as "age + C(arm)", not {text!r}.')
    if name in family.definition.support.parameters:
        raise SpecificationError(
            f"{name} is an end of the support of {family.name}, so it cannot take a formula."
        )
    read_formula(text)


def regression(family: Family | str, /, **formulas: str) -> Regression:
    """A family whose parameters depend on covariates. It goes wherever a family goes.

    Each formula gives a parameter on the scale of its range: its log if it is positive, its logit if it is
    bounded, and itself if it is real. Coefficients are named as in `lam[Intercept]` and `lam[age]`.

    Parameters
    ----------
    family : Family
        Any family, such as `gx.Weibull`, `gx.cure(gx.GE)` or your own.
    **formulas : str
        For any of its parameters, the right-hand side of a formula, as in R: "age + C(arm)", "age * arm",
        "bs(age, df=4)" or "age + offset(log(exposure))". The manual lists the functions that it may call.

    Returns
    -------
    Regression
        Its data are a DataFrame, a file from `gx.read`, or a `Sample` with `covariates`.

    Examples
    --------
    >>> model = gx.regression(gx.Weibull, lam="I(1000/(temp + 273.15))")
    >>> fit = gx.mle(model, gx.datasets.load("motorettes"))
    >>> round(float(fit.estimate(gx.quantile(0.5, given={"temp": 130})).value))
    42086
    """
    if isinstance(family, str):
        family = find_family(family)
    if not isinstance(family, Family) or not formulas:
        raise SpecificationError(
            'regression takes a Family and formulas, as in gx.regression(gx.Weibull, lam="age").'
        )
    for name, text in formulas.items():
        _check_formula(family, name, text)
    ordered = tuple((name, right_side(formulas[name])) for name in family.parameters if name in formulas)
    return Regression(family.definition, dict(family.fixed), ordered)


def _by_parameter(texts: Any) -> dict[str, str]:
    if not isinstance(texts, list | tuple):
        texts = [texts]
    formulas = {}
    for text in texts:
        sides = split_outside_brackets(str(text), "~", 1)
        if len(sides) < 2 or sides[0].strip() in formulas:
            raise SpecificationError(
                'Write each formula as "lam ~ age + C(arm)", and one for each parameter.'
            )
        formulas[sides[0].strip()] = sides[1]
    return formulas


def with_formulas(family: Any, specs: Any) -> Any:
    """The regression for a table of formulas, or for texts such as "lam ~ age". Without any, the family."""
    if not specs:
        return family
    if not isinstance(specs, Mapping):
        specs = _by_parameter(specs)
    return regression(family, **{str(name): text for name, text in specs.items()})
