"""From a paper file to its directory: check everything, compute what has changed, and write."""

import collections
from collections.abc import Callable, Sequence
from typing import NamedTuple

from gexp_jax.errors import SpecificationError, StatusWarning, suggest
from gexp_jax.paper.contents import Content, Job, Passage
from gexp_jax.paper.document import files_of_paper
from gexp_jax.paper.input_digest import digest_of_inputs
from gexp_jax.paper.outline import Part, Places, parts_of
from gexp_jax.paper.output_folder import FileChanges, OutputFolder
from gexp_jax.paper.paper_file import PaperFile, read_paper_file
from gexp_jax.progress import task
from gexp_jax.report.command_warnings import collected_warnings
from gexp_jax.studies.design.design_values import under


class PaperOutcome(NamedTuple):
    """The parts that were computed, what became of the files, and what the author should know."""

    computed: list[str]
    changes: FileChanges
    warnings: list[str]


def _names_in(work: Content | Job) -> Sequence[str]:
    if isinstance(work, Job):
        return work.names
    return [block.name for block in work.blocks if not isinstance(block, Passage)]


def _check_names(paper: PaperFile, works: Sequence[Content | Job]) -> None:
    names = collections.Counter(name for work in works for name in _names_in(work))
    for name, count in names.items():
        if count > 1:
            raise SpecificationError(
                f"data: Two tables would be called {name}: give a data set another name."
            )
    for name in paper.captions:
        if name not in names:
            raise SpecificationError(
                f"captions: There is no table or figure {name!r}. {suggest(name, names)}"
            )


def _computed(part: Part, job: Job) -> Content:
    """The part with the warnings that arose, so that they can be repeated at every run."""
    from gexp_jax.status import silencing  # it imports JAX, which a rerun may not need

    with collected_warnings() as caught, silencing(), under(part.name), task(part.name):
        content = job.run()
    # A status needs no warning, since its table marks it.
    others = [str(warning) for warning in caught if not isinstance(warning, StatusWarning)]
    messages = dict.fromkeys([*content.warnings, *others])
    return content._replace(warnings=[f"{part.name}: {message}" for message in messages])


def _finished_or_prepared(part: Part, key: str, folder: OutputFolder, places: Places) -> Content | Job:
    finished = folder.finished_part(key)
    if finished is not None:
        return finished
    return part.prepare(places)


def write_paper(file: str, out: str, announce: Callable[[str], None] | None) -> PaperOutcome:
    """`announce` is told of each part as its work begins. Without it, no progress is shown either."""
    paper = read_paper_file(file)
    folder = OutputFolder(out)
    places = Places(paper.folder, folder.path / "runs")
    parts = list(parts_of(paper))
    keys = [digest_of_inputs({"part": part.maker, **part.inputs}, paper.folder) for part in parts]
    shown = False if announce is None else None  # None leaves it to the terminal
    with under(paper.name), task("checking the paper", shown=shown):
        works = [_finished_or_prepared(part, key, folder, places) for part, key in zip(parts, keys)]
        _check_names(paper, works)

    computed = [part.name for part, work in zip(parts, works) if isinstance(work, Job) and part.section]
    contents = []
    with folder.locked(), task("paper", shown=shown):
        for part, key, work in zip(parts, keys, works):
            if isinstance(work, Job):
                if announce and part.name in computed:
                    announce(f"Part {computed.index(part.name) + 1} of {len(computed)}: {part.name}")
                work = _computed(part, work)
                folder.keep_part(key, work)
            contents.append(work)
        changes = folder.update(files_of_paper(paper, parts, contents))
    return PaperOutcome(computed, changes, [message for content in contents for message in content.warnings])
