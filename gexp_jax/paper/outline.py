"""The parts of a paper in their order, each with the keys of the paper file that it depends on."""

import importlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from gexp_jax.paper.contents import Job
from gexp_jax.paper.paper_file import DataSet, PaperFile

APPENDIX = "The score and the observed information"

_FAMILY = ("family", "fix")
_FITTING = (*_FAMILY, "level", "digits", "seed")


class Places(NamedTuple):
    """Where the user's files are looked for, and where studies are stored."""

    source: Path
    runs: Path


class Part(NamedTuple):
    """`maker` names a function in the folder `parts`, as MODULE.FUNCTION. It is given only `inputs`."""

    name: str
    section: str
    maker: str
    inputs: Mapping[str, Any]

    def prepare(self, places: Places) -> Job:
        """Checks the inputs. The maker is imported only now, so that a rerun starts sooner."""
        module, _, function = self.maker.partition(".")
        maker = getattr(importlib.import_module(f"gexp_jax.paper.parts.{module}"), function)
        return maker(self.inputs, places)


def _chosen(paper: PaperFile, *keys: str) -> dict[str, Any]:
    return {key: paper.entries[key] for key in keys if key in paper.entries}


def _parts_of_data(paper: PaperFile, data: DataSet) -> Iterator[Part]:
    def part(name: str, maker: str, data: DataSet, *keys: str) -> Part:
        return Part(
            f"{data.slug}-{name}", f"Data: {data.name}", maker, {**_chosen(paper, *keys), "data": data}
        )

    entries = paper.entries
    without_tests = data._replace(life_tests=[])  # so that a new life test does not redo these parts
    yield part("summary", "data_summary.summary", without_tests, "digits")
    yield part("fits", "fits.comparison", without_tests, *_FITTING, "rivals", "bootstrap")
    if entries.get("methods") or entries.get("targets"):
        keys = (*_FITTING, "methods", "targets", "resamples")
        yield part("methods", "method_fits.estimators", without_tests, *keys)
    if data.life_tests:
        yield part("life-tests", "life_test_fits.life_tests", data, *_FITTING, "targets")
    if "prior" in entries:
        yield part("bayes", "bayes_estimates.bayes", data, *_FITTING, "targets", "prior", "bayes")


def key_of_plotted_values(entries: Mapping[str, Any]) -> str:
    """The curves are drawn at `plot`, or else at the `values` of the table of properties."""
    return "plot" if "plot" in entries else "values"


def parts_of(paper: PaperFile) -> Iterator[Part]:
    """In the order in which they are printed."""

    def part(name: str, section: str, maker: str, *keys: str) -> Part:
        return Part(name, section, maker, _chosen(paper, *_FAMILY, *keys))

    entries = paper.entries
    checked_keys = ("level", "methods", "targets", "prior", "bayes", "plot_until")
    yield part("settings", "", "settings.check_settings", *checked_keys)
    yield part("distribution", "The distribution", "formula_parts.distribution")
    plotted = key_of_plotted_values(entries)
    if entries.get(plotted):
        yield part("shapes", "The distribution", "law_parts.shapes", plotted, "plot_until")
    if entries.get("values"):
        yield part("properties", "Properties", "law_parts.properties", "values", "digits")
    if "study" in entries:
        yield part("study", "Simulation study", "study_part.study", *_FITTING, "prior", "study")
    if entries.get("rivals"):
        yield part("rivals", "The rivals", "formula_parts.rivals", "rivals")
    for data in paper.data:
        yield from _parts_of_data(paper, data)
    if entries.get("appendix", False) is not False:
        yield part("appendix", APPENDIX, "formula_parts.appendix", "appendix")
