"""`study`: a design in, a table out."""

import os
from typing import Any

from gexp_jax.data.reading.text import PathLike
from gexp_jax.errors import SpecificationError
from gexp_jax.families.lookup import is_written_out
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.studies.design.design import Design, check_keys
from gexp_jax.studies.run.planning import plan
from gexp_jax.studies.run.running import Run
from gexp_jax.studies.run.workers import connect
from gexp_jax.studies.storage.manifest import with_stored_labels
from gexp_jax.studies.storage.store import Store
from gexp_jax.studies.summary.study_result import StudyResult

MAX_BLOCK = 2**22


def _names_a_file(first: object) -> bool:
    if isinstance(first, str):
        return not is_written_out(first)
    return isinstance(first, os.PathLike)


def _design_of(first: Any, keys: dict[str, Any]) -> Design:
    """From the first argument of `study` and its keywords."""
    if isinstance(first, Design):
        if keys:
            raise SpecificationError(f"A Design is complete: give {', '.join(keys)} when you build it.")
        return first
    if _names_a_file(first):
        return Design.from_file(first, **keys)
    if isinstance(first, dict):
        keys = {**first, **keys}
    elif first is not None:
        if "family" in keys:
            raise SpecificationError("The family is given twice: keep one.")
        keys = {"family": first, **keys}
    check_keys(keys)
    return Design(**keys)


def study(
    design: Any = None,
    /,
    *,
    out: PathLike | None = None,
    workers: int | None = None,
    client: Any = None,
    block: int | None = None,
    progress: bool | None = None,
    **keys: Any,
) -> StudyResult:
    """Runs a simulation study.

    The simulated data do not depend on `out`, `workers`, `client` or `block`.

    Parameters
    ----------
    design : Design, path, str or Family
        A design; a study file, or the name of a bundled one; or a family.
    out : path, optional
        A directory in which to store every estimate. If the study is interrupted, the same call resumes it.
    workers : int, optional
        The number of threads; by default one for each core.
    client : Dask Client or str, optional
        A cluster to run on, or its scheduler's address.
    block : int, optional
        How many replicates are computed together, and stored in one file.
    progress : bool, optional
        Whether to show progress. By default it is shown in a terminal or a notebook.
    **keys
        The arguments of `Design`. With a file, they replace the file's keys.

    Returns
    -------
    StudyResult

    Examples
    --------
    >>> result = gx.study(gx.Exponential, truth={"lam": 1}, n=[10, 40], replicates=200, progress=False)
    >>> [round(row["rmse"], 2) for row in result.rows]
    [0.39, 0.16]
    """
    chosen = _design_of(design, keys)
    if block is not None:
        block = whole_number(block, "block", most=MAX_BLOCK)
    store = None
    if out is not None:
        store = Store(out)
        chosen = with_stored_labels(chosen, store.read_manifest())
    with connect(chosen.procedure, workers, client) as executor:
        plans = plan(chosen.procedure, chosen.cells, chosen.replicates, block, executor.device)
        return Run(chosen, plans, executor, store).execute(progress)
