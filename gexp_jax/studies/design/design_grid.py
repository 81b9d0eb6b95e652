"""The keys `n`, `scheme` and `truth` of a design, whose lists multiply into its cells."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gexp_jax.data.schemes import constructors as schemes
from gexp_jax.data.schemes.constructors import Scheme
from gexp_jax.data.schemes.scheme_text import find_scheme, scheme_of_kind
from gexp_jax.errors import SpecificationError
from gexp_jax.families.parametric import Parametric
from gexp_jax.model.priors.independent import bare_label
from gexp_jax.model.priors.prior import Prior
from gexp_jax.model.priors.specs import as_prior
from gexp_jax.numerics.arguments import one_of, plain_number, whole_number
from gexp_jax.studies.design.cells import Cell
from gexp_jax.studies.design.design_values import is_list, listed, require_distinct, table, under

MAX_CELLS = 100_000
MAX_SAMPLE_SIZE = 10_000_000


class SamplingPlan(NamedTuple):
    n: int
    scheme: Scheme


class _GivenScheme(NamedTuple):
    """A scheme, with the sample size that was written beside it or that it implies, if there is one."""

    n: int | None
    scheme: Scheme


class _Truth(NamedTuple):
    """The true values that are given, and the prior from which any others are drawn."""

    values: dict[str, float]
    prior: Prior | None

    def __str__(self) -> str:
        if self.prior is None:
            return str(self.values)
        return f"{self.values} with {bare_label(self.prior)}"


def _limit(count: int) -> None:
    if count > MAX_CELLS:
        raise SpecificationError(
            f"The grid has {count:,} cells, and the limit is {MAX_CELLS:,}: shorten its lists, or split it."
        )


def _product(axes: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """Every combination of the lists' values, as R's `expand.grid` gives."""
    _limit(math.prod(map(len, axes.values())))
    return [dict(zip(axes, values)) for values in itertools.product(*axes.values())]


def _paired(axes: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """The first values of all the lists, then the second ones, and so on. A single value is repeated."""
    lengths = {name: len(values) for name, values in axes.items() if len(values) > 1}
    if len(set(lengths.values())) > 1:
        found = " and ".join(f"{name} has {length}" for name, length in lengths.items())
        raise SpecificationError(
            f"Beside a list of n, lists are paired and need one length, but {found} entries."
        )
    return [{name: values[i % len(values)] for name, values in axes.items()} for i in range(len(axes["n"]))]


def _scheme_axis(name: str, value: Any) -> list[Any]:
    with under(name):
        entries = listed(value)
    # One removal pattern, or one set of edges, is itself a list of numbers.
    if name in ("removed", "edges") and not any(is_list(x) or isinstance(x, str) for x in entries):
        return [entries]
    return entries


def _schemes_of_table(given: dict[str, Any], folder: Path | None) -> list[_GivenScheme]:
    if "kind" not in given:
        raise SpecificationError(
            f'The key kind is missing. Write kind = "..." with one of {", ".join(schemes.BY_KIND)}.'
        )
    kind = one_of(given.pop("kind"), schemes.BY_KIND, "kind")
    axes = {name: _scheme_axis(name, value) for name, value in given.items()}
    combine = _paired if len(axes.get("n", ())) > 1 else _product
    found = []
    for arguments in combine(axes):
        n = arguments.pop("n", None)
        found.append(_GivenScheme(n, scheme_of_kind(kind, arguments, folder)))
    return found


def _is_size_and_scheme(spec: object) -> bool:
    """Whether it is a pair such as (20, type2(15))."""
    if not isinstance(spec, tuple) or len(spec) != 2:
        return False
    return not isinstance(spec[0], Scheme) and isinstance(spec[1], Scheme)


def _schemes_of_entry(spec: Any, folder: Path | None) -> list[_GivenScheme]:
    if isinstance(spec, Scheme):
        return [_GivenScheme(None, spec)]
    if _is_size_and_scheme(spec):
        return [_GivenScheme(*spec)]
    if not isinstance(spec, str):
        return _schemes_of_table(table(spec, '{ kind = "type2", r = 20 }'), folder)
    if "(" in spec or ".py:" in spec:
        return [_GivenScheme(None, find_scheme(spec, folder))]
    return _schemes_of_table({"kind": spec}, folder)


def _sample_size(value: object) -> int:
    return whole_number(value, "n", most=MAX_SAMPLE_SIZE)


def _with_checked_size(given: _GivenScheme) -> _GivenScheme:
    n, scheme = given
    if n is None:
        n = getattr(scheme, "n", None)  # a removal pattern implies it
    if n is None:
        return given
    return _GivenScheme(_sample_size(n), scheme)


def _read_schemes(specs: Any, folder: Path | None) -> list[_GivenScheme]:
    if _is_size_and_scheme(specs):
        specs = [specs]
    found: list[_GivenScheme] = []
    for spec in listed(specs):
        found += _schemes_of_entry(spec, folder)
        _limit(len(found))
    return [_with_checked_size(given) for given in found]


def _check_sizes_are_used(sizes: Sequence[int], given: Sequence[_GivenScheme]) -> None:
    sizes_of_schemes = {entry.n for entry in given}
    if None in sizes_of_schemes:
        if not sizes:
            raise SpecificationError(
                "n: The sample size is missing. Write n = 50, or a list such as n = [25, 50]."
            )
        return
    unused = [size for size in sizes if size not in sizes_of_schemes]
    if unused:
        raise SpecificationError(
            f"n: No scheme uses n = {min(unused)}, since each has its own size, such as {given[0].n} for "
            f"{given[0].scheme}. Leave n out, or correct the scheme."
        )


def _sizes_for(given: _GivenScheme, sizes: Sequence[int]) -> Sequence[int]:
    if given.n is None:
        return sizes
    return [given.n]


def read_plans(n: Any, scheme: Any, folder: Path | None) -> list[SamplingPlan]:
    """Each scheme with its own sample size, or else with each of those in `n`."""
    sizes = []
    if n is not None:
        with under("n"):
            sizes = [_sample_size(value) for value in listed(n)]
            require_distinct(list(map(str, sizes)))
    with under("scheme"):
        given = _read_schemes(scheme, folder)
    _check_sizes_are_used(sizes, given)
    _limit(sum(len(_sizes_for(entry, sizes)) for entry in given))
    with under("scheme"):
        plans = [
            SamplingPlan(entry.scheme.check_size(size), entry.scheme)
            for entry in given
            for size in _sizes_for(entry, sizes)
        ]
        require_distinct([f"{plan.scheme} with n = {plan.n}" for plan in plans])
    return plans


def _is_prior(value: object) -> bool:
    """Whether it is the text of a prior, such as "gamma(2, 1)", or a distribution of NumPyro."""
    if isinstance(value, str):
        return value.strip()[:1].isalpha()
    return hasattr(value, "log_prob")


def _truths_of_table(
    given: Mapping[str, Any], source: Parametric, fixed: dict[str, float], extras: bool
) -> list[_Truth]:
    space = source.full_space
    drawn, axes = {}, {}
    for name, value in given.items():
        if not extras or _is_prior(value):
            space.index(name)  # refuses an unknown name
        if _is_prior(value):
            drawn[name] = value
            continue
        with under(name):
            axes[name] = [plain_number(item, name) for item in listed(value)]
            if name in space.names:
                space.validate({name: axes[name]}, complete=False)
    missing = [name for name in space.names if name not in given and name not in fixed]
    if missing:
        raise SpecificationError(
            f"The true value of {' and '.join(missing)} is missing: give a number or a list."
        )
    prior = None
    if drawn:
        prior = as_prior(drawn)
    names = [name for name in dict.fromkeys([*space.names, *axes]) if name not in drawn]
    points = [fixed | values for values in _product(axes)]
    return [_Truth({name: point[name] for name in names}, prior) for point in points]


def _truths_of_entry(spec: Any, source: Parametric, priors: Sequence[Prior], extras: bool) -> list[_Truth]:
    fixed = {name: float(value) for name, value in source.fixed.items()}
    if isinstance(spec, str) and spec.strip().lower() == "prior":
        if len(priors) != 1:
            raise SpecificationError(
                '"prior" is ambiguous among several priors: write out the one to draw from.'
            )
        return [_Truth(fixed, priors[0])]
    if isinstance(spec, str | Prior):
        return [_Truth(fixed, as_prior(spec))]
    return _truths_of_table(table(spec, "{ alpha = [1, 2], lam = 1 }"), source, fixed, extras)


def read_cells(
    truth: Any, plans: Sequence[SamplingPlan], source: Parametric, priors: Sequence[Prior], *, extras: bool
) -> tuple[Cell, ...]:
    """Every truth with every plan. With `extras`, the truth may also hold settings of a user's generator."""
    with under("truth"):
        truths: list[_Truth] = []
        for spec in listed(truth):
            truths += _truths_of_entry(spec, source, priors, extras)
            _limit(len(truths) * len(plans))
        require_distinct(list(map(str, truths)))
    return tuple(Cell(n, scheme, values, prior) for n, scheme in plans for values, prior in truths)
