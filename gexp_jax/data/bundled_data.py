"""The bundled data sets."""

from importlib import resources

import numpy as np

from gexp_jax.data.sample import Sample
from gexp_jax.errors import DataError, suggest

_SOURCES = {
    "ball-bearings": "Millions of revolutions to failure of 23 ball bearings: Lawless (1982), as printed "
    "in Kundu and Gupta (2008).",
    **{
        f"achcar-{n}": f"A simulated GE sample of {n}: Achcar, Moala and Boleta (2015), Table 1."
        for n in (5, 25, 50)
    },
    "indomethacin": "66 plasma concentrations: Kwan et al. (1976), as in R's Indometh. They are repeated "
    "measures on six subjects, so they are not independent.",
    "motorettes": (
        "Hours to failure of the insulation of 40 motorettes, with the covariate temp in °C: Nelson and "
        "Hahn (1972), as in imotor of R's package survival."
    ),
}


def names() -> tuple[str, ...]:
    """The names that `load` takes.

    Returns
    -------
    tuple of str

    Examples
    --------
    >>> gx.datasets.names()[0]
    'ball-bearings'
    """
    return tuple(_SOURCES)


def source(name: str) -> str:
    """What a data set holds, and where it comes from.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    str

    Examples
    --------
    >>> "Lawless" in gx.datasets.source("ball-bearings")
    True
    """
    _require_known(name)
    return _SOURCES[name]


def load(name: str) -> Sample:
    """A bundled data set.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    Sample

    Examples
    --------
    >>> gx.datasets.load("motorettes")
    Sample(40 units: 17 failures, 23 right-censored)
    """
    _require_known(name)
    header, *lines = resources.files("gexp_jax.data").joinpath(f"bundled/{name}.csv").read_text().split()
    column_names = header.split(",")
    columns = dict(zip(column_names, np.loadtxt(lines, delimiter=",", ndmin=2).T))
    time = columns.pop(column_names[0])
    event = columns.pop("event", None)
    return Sample(time, event=event, covariates=columns or None)


def _require_known(name: str) -> None:
    if name not in _SOURCES:
        raise DataError(f"There is no bundled data set {name!r}. {suggest(name, _SOURCES)}")
