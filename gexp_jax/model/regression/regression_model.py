"""`regression`: a family whose parameters follow formulas."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gexp_jax.data.batch import Batch
from gexp_jax.data.covariates import SAMPLE, Covariates, Factor
from gexp_jax.data.levels import loose_spelling, warn_of_similar_levels
from gexp_jax.data.reading.frames import as_sample, as_samples
from gexp_jax.data.sample import Sample
from gexp_jax.errors import SpecificationError
from gexp_jax.families.definition import OUTSIDE, SELECTED, Definition, Hints, Params, Parts
from gexp_jax.families.family import Family
from gexp_jax.families.lookup import find_family
from gexp_jax.families.parametric import Parametric
from gexp_jax.language.calls import split_outside_brackets
from gexp_jax.model.regression.design_matrix import LearnedFormula
from gexp_jax.model.regression.formula_text import read_formula
from gexp_jax.model.selection import joined, selected
from gexp_jax.numerics.arguments import number_in
from gexp_jax.numerics.constraints import real
from gexp_jax.numerics.linalg import dot
from gexp_jax.numerics.pytree import Array, ArrayLike, Aside, is_traced, pytree, show, static
from gexp_jax.numerics.space import Space


def _root_of(columns: np.ndarray) -> np.ndarray:
    """R with R'R = X'X. The Cholesky factor is quicker than QR, but has too few digits near collinearity."""
    gram, root = columns.T @ columns, np.zeros((columns.shape[1],) * 2)
    varying = np.ix_(*[np.flatnonzero(np.diagonal(gram))] * 2)
    sizes = np.sqrt(np.diagonal(gram[varying]))
    if (
        np.isfinite(gram).all()
        and np.linalg.eigvalsh(gram[varying] / sizes / sizes[:, None]).min(initial=1) > 1e-4
    ):
        root[varying] = np.linalg.cholesky(gram[varying]).T
    else:
        root[: len(columns)] = np.linalg.qr(columns, "r")
    return root


class ColumnMoments(NamedTuple):
    """Of a formula's columns: their means, a root of their covariance, and the coefficients of a 1."""

    centre: Array
    root: Array
    constant: Array

    @classmethod
    def of(cls, matrix: np.ndarray, weights: np.ndarray, names: tuple[str, ...]) -> "ColumnMoments":
        share = weights / weights.sum()
        centred = matrix - matrix[0]  # exact for a constant column
        centre = matrix[0] + (shift := share @ centred)
        centred -= shift
        is_even = weights.min() == weights.max()
        root = _root_of(centred) * share[0] ** 0.5 if is_even else _root_of(centred * np.sqrt(share)[:, None])
        if "Intercept" in names:
            return cls(centre, root, 1.0 * (np.array(names) == "Intercept"))
        whole = np.vstack([root, centre])
        sizes = np.linalg.norm(whole, axis=0) + 1e-300
        return cls(centre, root, np.linalg.lstsq(whole / sizes, np.eye(len(whole))[-1])[0] / sizes)


def _as_sample(model: Parametric, data: Any) -> Sample:
    selector = model.hints.selector
    if isinstance(data, Batch):
        return as_samples(data, model._variables)
    if (
        selector
        and not selector.are_causes
        and isinstance(data, Mapping)
        and set(data) == set(selector.levels)
    ):
        return joined(data, selector.column)
    return as_sample(data, model._variables, selector.column if selector and selector.are_causes else None)


def sample_for(model: Parametric, data: Any) -> Sample:
    """A sample, or a batch's samples as one, with the covariates that a model reads."""
    sample, selector = _as_sample(model, data), model.hints.selector
    for name in model._variables:
        parts: list[Any] = [(rows.covariates or {}).get(name) for rows in sample.rows.values()]
        if not all(isinstance(part, Factor) for part in parts) or is_traced(parts):
            continue
        if not selector or name != selector.column:
            warn_of_similar_levels(
                name, parts, "They are separate levels: if they are one, spell them alike."
            )
        elif len(set(map(loose_spelling, selector.levels))) == len(selector.levels):
            warn_of_similar_levels(name, parts, "They were read as one: if that is right, spell them alike.")
    return sample


def rows_for(model: Parametric, table: Covariates, shape: tuple[int, ...]) -> np.ndarray:
    """For each unit, its row of every formula's columns, and last its group."""
    parts = [np.empty((*shape, 0))]
    if isinstance(model, Regression):
        parts += [formula.matrix(table, shape) for formula in model._learned.formulas]
    selector = model.hints.selector
    group = selected(selector, table).codes if selector and not selector.are_causes else np.full(shape, -1)
    return np.concatenate([*parts, np.asarray(group, float)[..., None]], -1)


def _row_weights(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The count of each row, end to end, and whether a formula learns from it.

    Where JAX traces the counts, every row is listed under every kind, so the first kind has them all.
    """
    kinds = list(sample.rows.values())
    if not is_traced([rows.count for rows in kinds]):
        weights = np.concatenate([rows.weights for rows in kinds], -1)
        return weights, weights > 0
    weights = np.concatenate([np.full(rows.time.shape, float(rows is kinds[0])) for rows in kinds], -1)
    return np.ones_like(weights), weights > 0


def _without_padding(table: Covariates, weights: np.ndarray) -> Covariates:
    """A row that counts for nothing may come from another sample, and lie outside this one's knots."""
    first_counted = np.argmax(weights > 0, -1, keepdims=True)
    rows = np.where(weights > 0, np.arange(weights.shape[-1]), first_counted)
    return jax.tree.map(lambda column: np.take_along_axis(column, rows, -1), table)  # type: ignore[no-any-return]


def _matrix(formula: LearnedFormula, sample: Sample) -> np.ndarray:
    table, weights = sample._columns(), _row_weights(sample)[0]
    return formula.matrix(_without_padding(table, weights) if formula.is_stateful else table, weights.shape)


class Learned(NamedTuple):
    """What a regression has taken from its first data, for use on the host."""

    formulas: tuple[LearnedFormula, ...]
    moments: tuple[ColumnMoments, ...]
    samples: int  # of the batch that it learned from; 0 for a single sample

    @property
    def differs_by_sample(self) -> bool:
        return any(formula.spec_of_sample is not None for formula in self.formulas)

    def knows_the_samples_of(self, sample: Sample) -> bool:
        """Whether these are samples of its own batch, or were drawn from them."""
        numbers = [(rows.covariates or {}).get(SAMPLE) for rows in sample.rows.values()]
        return all(own is not None and np.max(own) < self.samples for own in numbers)


def _numbered(sample: Sample) -> Sample:
    """A batch in which each row knows its sample."""
    rows = {}
    for kind, own in sample.rows.items():
        numbers = np.broadcast_to(np.arange(len(own.time), dtype=np.int32)[:, None], own.time.shape)
        rows[kind] = own._replace(covariates={**(own.covariates or {}), SAMPLE: numbers})
    return Sample.of_rows(rows, sample.scheme)


def _unnumbered(table: Covariates | None) -> Covariates | None:
    return table and {name: column for name, column in table.items() if name != SAMPLE}


def _at_row(base: Definition, layout: tuple[tuple[str, tuple[str, ...]], ...]) -> Parts:
    """In the coefficients. The row is among the parameters, as "@0", "@1", ...; by default it is all 1."""

    def own(params: Params) -> Params:
        columns = itertools.count()
        predictor = lambda names: sum(params[name] * params.get(f"@{next(columns)}", 1.0) for name in names)
        return {
            **params,
            **{name: base.space[name].constrain(jnp.asarray(predictor(names))) for name, names in layout},
        }

    role_of = lambda role: lambda first, params: getattr(base, role)(first, own(params))
    return base.parts._replace(
        functions={role: role_of(role) for role in (*OUTSIDE, "inverse_logcdf")}, hints=Hints(), stated=()
    )


@pytree
class Regression(Parametric):
    """See `regression`. Until it has met data, it has no `columns`."""

    definition: Definition = static()
    fixed: dict[str, Array]
    formulas: tuple[tuple[str, str], ...] = static()
    columns: tuple[tuple[str, ...], ...] = static(default=())
    moments: tuple[ColumnMoments, ...] = ()
    notes: Aside = static(default=Aside(None))  # a `Learned`

    @property
    def _learned(self) -> Learned:
        return self.notes.value  # type: ignore[no-any-return]

    @property
    def _samples_apart(self) -> int:
        return self._learned.samples if self.columns and self._learned.differs_by_sample else 0

    @property
    def family(self) -> Family:
        """The family, with those of its own parameters that are known."""
        return Family(
            self.definition, {k: v for k, v in self.fixed.items() if k in self.definition.space.names}
        )

    @property
    def name(self) -> str:
        return f"{self.family.name} [{'; '.join(f'{name} ~ {text}' for name, text in self.formulas)}]"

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
        blocks = dict(self.coefficients())
        own = lambda name, constraint: (
            dict.fromkeys(blocks[name], real) if name in blocks else {name: constraint}
        )
        return Space.of({k: v for item in self.definition.space.items() for k, v in own(*item).items()})

    def fix(self, **values: ArrayLike) -> "Regression":
        """The same with some parameters or coefficients known, as in `fix(**{"lam[age]": 0})`."""
        checked = (
            self.full_space.scalars(values)
            if self.columns
            else {k: number_in(v, k) for k, v in values.items()}
        )
        return replace(self, fixed={**self.fixed, **checked})

    @property
    def hints(self) -> Hints:
        own = self.definition.hints
        varying = [name for name, text in self.formulas if read_formula(text).variables]
        # Covariates that only stretch time leave a log-concave law's likelihood with one peak.
        stretches = all(name == own.rate or self.definition.space[name].is_real for name in varying)
        return Hints(
            own.starting_values,
            unimodal=own.unimodal and stretches,
            compound=own.compound,
            selector=own.selector,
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
        return self if self.columns else self._with_matrices(sample_for(self, data))[0]

    def _matrices(self, sample: Sample) -> list[np.ndarray]:
        """Each formula's matrix for the sample's rows, end to end."""
        return [_matrix(formula, sample) for formula in self._learned.formulas]

    def _with_matrices(self, sample: Sample) -> tuple["Regression", list[np.ndarray], Sample]:
        """The model, its `_matrices`, and the sample as it keeps it. The first data set the columns."""
        if self.columns and self._learned.knows_the_samples_of(sample):
            return self, self._matrices(sample), sample
        sample = sample._with_covariates(_unnumbered)
        if self.columns and not self._learned.differs_by_sample:
            return self, self._matrices(sample), sample
        weights, teaches = _row_weights(sample)
        table, samples = sample._columns(), len(weights) if weights.ndim > 1 else 0
        sample = _numbered(sample) if samples else sample
        formulas, matrices, moments = [], [], []
        for _, text in self.formulas:
            formula, matrix = LearnedFormula.learn(text, table, teaches)
            matrix = _matrix(formula, sample) if matrix is None else matrix
            formulas.append(formula)
            matrices.append(matrix)
            moments.append(ColumnMoments.of(matrix.reshape(weights.size, -1), weights.ravel(), formula.names))
        bound = replace(
            self,
            columns=tuple(formula.names for formula in formulas),
            moments=tuple(moments),
            notes=Aside(Learned(tuple(formulas), tuple(moments), samples)),
        )
        fixed = dict.fromkeys(bound._offsets, 1.0) | self.fixed
        return replace(bound, fixed=bound.full_space.scalars(fixed)), matrices, sample

    @property
    def _offsets(self) -> list[str]:
        """An offset is a column whose coefficient is fixed at 1."""
        formulas = self._learned.formulas if self.columns else ()
        return [
            f"{name}[{column}]" for (name, _), own in zip(self.formulas, formulas) for column in own.offsets
        ]

    def unit_law(self) -> Definition:
        return self.definition.then(_at_row, tuple(self.coefficients()), space=self.full_space)

    def lifetime_law(self, user: str) -> Definition:
        if self._needs_covariates:
            raise SpecificationError(
                f"{user} needs one law for all units, and under {self.name} each has its own."
            )
        return self.unit_law()

    def _law_at(self, params: Params, row: Array) -> tuple[Definition, Params]:
        entries = itertools.repeat(1.0) if row is None else iter(row)
        own = {name: params[name] for name in self.definition.space.names if name in params}
        for name, names in self.coefficients():
            predictor = dot(
                [params[coefficient] for coefficient in names], list(itertools.islice(entries, len(names)))
            )
            own[name] = self.definition.space[name].constrain(jnp.asarray(predictor))
        return self.definition, own | ({SELECTED: row[-1]} if row is not None and self.hints.selector else {})

    def __repr__(self) -> str:
        known = {name: show(value) for name, value in self.fixed.items()}
        implied = dict.fromkeys(self._offsets, "1")
        fixed = ", ".join(f"{name}={value}" for name, value in known.items() if implied.get(name) != value)
        return f"{self.name} with {fixed}" if fixed else self.name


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
    base = find_family(family) if isinstance(family, str) else family
    if not isinstance(base, Family) or not formulas:
        raise SpecificationError(
            'regression takes a Family and formulas, as in gx.regression(gx.Weibull, lam="age").'
        )
    for name, text in formulas.items():
        base.space.index(name)
        if not isinstance(text, str):
            raise SpecificationError(
                f'The formula of {name} must be text, such as "age + C(arm)", not {text!r}.'
            )
        if name in base.definition.support.parameters:
            raise SpecificationError(
                f"{name} is an end of the support of {base.name}, so it cannot take a formula."
            )
        read_formula(text)
    ordered = tuple(
        (name, formulas[name].strip().removeprefix("~").strip())
        for name in base.parameters
        if name in formulas
    )
    return Regression(base.definition, dict(base.fixed), ordered)


def with_formulas(family: Any, specs: Any) -> Any:
    """The regression of a table of formulas, or of texts such as "lam ~ age"; else the family."""
    if not specs:
        return family
    if not isinstance(specs, Mapping):
        pairs = [
            split_outside_brackets(str(text), "~", 1)
            for text in (specs if isinstance(specs, list | tuple) else [specs])
        ]
        if any(len(pair) < 2 for pair in pairs) or len({pair[0].strip() for pair in pairs}) < len(pairs):
            raise SpecificationError(
                'Write each formula as "lam ~ age + C(arm)", and one for each parameter.'
            )
        specs = {name.strip(): text for name, text in pairs}
    return regression(family, **{str(name): text for name, text in specs.items()})
