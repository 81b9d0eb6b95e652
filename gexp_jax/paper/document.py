"""The files of a paper. main.tex only lists the others, so that an author can write in it and still rerun."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from gexp_jax.paper.contents import Block, Content, FigureBlock, TableBlock
from gexp_jax.paper.input_digest import versions
from gexp_jax.paper.outline import APPENDIX, Part
from gexp_jax.paper.output_folder import MAIN
from gexp_jax.paper.paper_file import PaperFile
from gexp_jax.report.tables.latex_table import TextBlock, as_latex_table
from gexp_jax.report.tables.typeset import as_latex

# 16 cm at 11 points. Tables stand where they are written, since there is no prose for them to float past.
_PAGE = TextBlock(width=97, lines=42, placement="H")
_METHODS = "text/methods.tex"

_PREAMBLE = r"""% Written by gexp paper. A rerun never replaces a file that you have edited.
\documentclass[11pt,a4paper]{article}
\usepackage[margin=2.5cm]{geometry}
\usepackage{amsmath,booktabs,float,graphicx}
\usepackage[font=small,labelfont=bf,labelsep=period,skip=2pt]{caption}
\allowdisplaybreaks
\raggedbottom
\setlength{\emergencystretch}{4em}
"""


def _figure(name: str, caption: str) -> str:
    lines = [
        r"\begin{figure}[H]",
        r"\centering",
        f"\\includegraphics{{figures/{name}.pdf}}",
        f"\\caption{{{as_latex(caption)}}}\\label{{fig:{name}}}",
        r"\end{figure}",
    ]
    return "\n".join(lines)


def _text_file(text: str) -> bytes:
    return f"{text}\n".encode()


def _files_of(block: Block, captions: Mapping[str, str]) -> dict[str, bytes]:
    """The contents of a block's files, by path. The first file is the one that main.tex reads."""
    name = block.name
    if isinstance(block, TableBlock):
        table = block.table._replace(title=captions.get(name, block.table.title))
        return {
            f"tables/{name}.tex": _text_file(as_latex_table(table, _PAGE, f"tab:{name}")),
            f"tables/{name}.csv": block.csv.encode(),
        }
    if isinstance(block, FigureBlock):
        figure = _figure(name, captions.get(name, block.caption))
        return {f"figures/{name}.tex": _text_file(figure), f"figures/{name}.pdf": block.pdf}
    return {f"text/{name}.tex": _text_file(block.latex)}


def _note_on_methods(contents: Sequence[Content]) -> str:
    facts = dict.fromkeys(fact for content in contents for fact in content.facts)
    package, *libraries = [f"{name} {version}" for name, version in versions().items()]
    software = as_latex(f"The computations were made by {package}, with {', '.join(libraries)}.")
    return "\n\n".join([*facts, software])


class _IncludedFile(NamedTuple):
    section: str
    path: str


def _lines_of_main(title: str, included: Sequence[_IncludedFile]) -> Iterator[str]:
    yield _PREAMBLE
    if title:
        yield f"\\title{{{as_latex(title)}}}\n\\author{{}}\n\\date{{}}\n"
    yield r"\begin{document}"
    if title:
        yield r"\maketitle"
    appendix_last = sorted(included, key=lambda file: file.section == APPENDIX)
    for section, files in itertools.groupby(appendix_last, lambda file: file.section):
        yield ""
        if section == APPENDIX:
            yield r"\appendix"
        yield f"\\section{{{as_latex(section)}}}"
        for file in files:
            yield f"\\input{{{file.path.removesuffix('.tex')}}}"
    yield "\n\\end{document}"


def files_of_paper(paper: PaperFile, parts: Sequence[Part], contents: Sequence[Content]) -> dict[str, bytes]:
    """The contents of every file, by its path within the paper's directory."""
    files: dict[str, bytes] = {}
    included = []
    for part, content in zip(parts, contents):
        for block in content.blocks:
            of_block = _files_of(block, paper.captions)
            included.append(_IncludedFile(part.section, next(iter(of_block))))
            files |= of_block
    files[_METHODS] = _text_file(_note_on_methods(contents))
    included.append(_IncludedFile("Note on the methods", _METHODS))
    files[MAIN] = _text_file("\n".join(_lines_of_main(paper.entries["title"], included)))
    return files
