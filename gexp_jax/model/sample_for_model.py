"""From a user's data to the `Sample` that a family or a regression reads."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from gexp_jax.data.batch import Batch
from gexp_jax.data.covariates import Factor, aligned, as_column
from gexp_jax.data.levels import loose_spelling, warn_of_similar_levels
from gexp_jax.data.reading.frames import as_sample, as_samples
from gexp_jax.data.rows import KINDS, Rows
from gexp_jax.data.sample import Sample
from gexp_jax.data.schemes.constructors import Complete
from gexp_jax.data.schemes.other_designs import by_group
from gexp_jax.data.schemes.scheme import Scheme
from gexp_jax.errors import DataError
from gexp_jax.families.definition import Selector
from gexp_jax.families.parametric import Parametric
from gexp_jax.model.covariate_columns import covariate_table
from gexp_jax.model.selection import cause_column_of
from gexp_jax.model.terms import with_both_truncations
from gexp_jax.numerics.pytree import is_traced


def _scheme_of_groups(samples: Mapping[str, Sample], column: str) -> Scheme | None:
    """The scheme of each group, if all are known and some group is censored."""
    schemes = {}
    for level, sample in samples.items():
        if sample.scheme is not None:
            schemes[level] = sample.scheme
        elif set(sample.rows) == {"exact"} and not sample.is_truncated:
            schemes[level] = Complete()
        else:
            return None
    if set(schemes.values()) == {Complete()}:
        return None
    return by_group(column, schemes)


def _joined_groups(data: Mapping[Any, Any], column: str) -> Sample:
    """Several samples as one, with a covariate that names the sample of each unit."""
    samples = {str(level): as_sample(group) for level, group in data.items()}
    if is_traced(samples):
        raise DataError(f"A dict of samples cannot be traced: give one Sample with the covariate {column!r}.")
    samples = {level: sample.trimmed() for level, sample in samples.items()}
    pieces = [(kind, level, rows) for level, sample in samples.items() for kind, rows in sample.rows.items()]
    tables = aligned(
        [{**covariate_table(rows), column: as_column([level] * len(rows.time))} for _, level, rows in pieces]
    )
    by_kind: dict[str, list[Rows]] = {kind: [] for kind in KINDS}
    for (kind, _, rows), table in zip(pieces, tables):
        by_kind[kind].append(with_both_truncations(rows)._replace(covariates=table))
    joined = {
        kind: jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
        for kind, parts in by_kind.items()
        if parts
    }
    return Sample.of_rows(joined, _scheme_of_groups(samples, column)).trimmed()


def _is_one_sample_for_each_group(data: Any, selector: Selector) -> bool:
    return not selector.are_causes and isinstance(data, Mapping) and set(data) == set(selector.levels)


def _as_sample(model: Parametric, data: Any) -> Sample:
    if isinstance(data, Batch):
        return as_samples(data, model._variables)
    selector = model.hints.selector
    if selector is not None and _is_one_sample_for_each_group(data, selector):
        return _joined_groups(data, selector.column)
    return as_sample(data, model._variables, cause_column_of(model))


def _warn_of_misspelt_levels(sample: Sample, name: str, selector: Selector | None) -> None:
    columns = [covariate_table(rows).get(name) for rows in sample.rows.values()]
    factors = [column for column in columns if isinstance(column, Factor)]
    if len(factors) < len(columns) or is_traced(factors):
        return
    if selector is None or name != selector.column:
        warn_of_similar_levels(name, factors, "They are separate levels: if they are one, spell them alike.")
    elif len(set(map(loose_spelling, selector.levels))) == len(selector.levels):
        warn_of_similar_levels(name, factors, "They were read as one: if that is right, spell them alike.")


def sample_for(model: Parametric, data: Any) -> Sample:
    """A sample, or a batch's samples as one, with the covariates that a model reads."""
    sample = _as_sample(model, data)
    for name in model._variables:
        _warn_of_misspelt_levels(sample, name, model.hints.selector)
    return sample
