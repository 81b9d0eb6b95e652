"""From a paper file to its directory: check everything, compute what has changed, and write."""

import collections
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

from gexp_jax.errors import AccuracyWarning, SpecificationError, StatusWarning, suggest
from gexp_jax.paper.contents import Content, Job, Passage
from gexp_jax.paper.document import files_of_paper
from gexp_jax.paper.outline import Part, Places, fingerprint, parts_of
from gexp_jax.paper.output_folder import FileChanges, OutputFolder
from gexp_jax.paper.paper_file import PaperFile, read_paper_file
from gexp_jax.progress import task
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
    """A status is marked in its table. Any other warning is kept with the part, and repeated at every run."""
    with warnings.catch_warnings(record=True) as caught, under(part.name), task(part.name):
        warnings.simplefilter("ignore", StatusWarning)
        warnings.simplefilter("always", AccuracyWarning)
        content = job.run()
    messages = dict.fromkeys([*content.warnings, *(str(warning.message) for warning in caught)])
    return content._replace(warnings=[f"{part.name}: {message}" for message in messages])


def write_paper(file: str, out: str, announce: Callable[[str], None] | None) -> PaperOutcome:
    """`announce` is told of each part as its work begins. Without it, no progress is shown either."""
    paper, folder = read_paper_file(file), OutputFolder(out)
    places, parts = Places(paper.folder, folder.path / "runs"), list(parts_of(paper))
    keys = [fingerprint({"part": part.maker, **part.inputs}, paper.folder) for part in parts]
    with under(paper.name), task("checking the paper", shown=None if announce else False):
        works = [folder.finished_part(key) or part.prepare(places) for part, key in zip(parts, keys)]
        _check_names(paper, works)

    computed = [part.name for part, work in zip(parts, works) if isinstance(work, Job) and part.section]
    contents = []
    with folder.locked(), task("paper", shown=None if announce else False):
        for part, key, work in zip(parts, keys, works):
            if isinstance(work, Job):
                if announce and part.name in computed:
                    announce(f"Part {computed.index(part.name) + 1} of {len(computed)}: {part.name}")
                work = _computed(part, work)
                folder.keep_part(key, work)
            contents.append(work)
        changes = folder.update(files_of_paper(paper, parts, contents))
    return PaperOutcome(computed, changes, [message for content in contents for message in content.warnings])
