"""The files of a paper. main.tex only lists the others, so that an author can write in it and still rerun."""

from collections.abc import Iterator, Mapping, Sequence

from gexp_jax.paper.contents import Block, Content, FigureBlock, TableBlock
from gexp_jax.paper.outline import APPENDIX, Part, versions
from gexp_jax.paper.output_folder import MAIN
from gexp_jax.paper.paper_file import PaperFile
from gexp_jax.report.tables.latex_table import TextBlock, as_latex_table
from gexp_jax.report.tables.table_model import as_latex

# 16 cm at 11 points. Tables stand where they are written, since there is no prose for them to float past.
_PAGE = TextBlock(width=97, lines=42, placement="H")
_PREAMBLE = r"""% Written by gexp paper. A rerun never replaces a file that you have edited.
\documentclass[11pt,a4paper]{article}
\usepackage[margin=2.5cm]{geometry}
\usepackage{amsmath,booktabs,float,graphicx}
\usepackage[font=small,labelfont=bf,labelsep=period,skip=2pt]{caption}
\allowdisplaybreaks
\raggedbottom
\setlength{\emergencystretch}{4em}
"""


def _figure(block: FigureBlock, caption: str) -> str:
    lines = [
        r"\begin{figure}[H]",
        r"\centering",
        f"\\includegraphics{{figures/{block.name}.pdf}}",
        f"\\caption{{{as_latex(caption)}}}\\label{{fig:{block.name}}}",
        r"\end{figure}",
    ]
    return "\n".join(lines)


def _files_of(block: Block, captions: Mapping[str, str]) -> dict[str, str | bytes]:
    """The first is the one that main.tex reads."""
    name = block.name
    if isinstance(block, TableBlock):
        table = block.table._replace(title=captions.get(name, block.table.title))
        return {
            f"tables/{name}.tex": as_latex_table(table, _PAGE, f"tab:{name}") + "\n",
            f"tables/{name}.csv": block.csv,
        }
    if isinstance(block, FigureBlock):
        figure = _figure(block, captions.get(name, block.caption))
        return {f"figures/{name}.tex": figure + "\n", f"figures/{name}.pdf": block.pdf}
    return {f"text/{name}.tex": block.latex + "\n"}


def _note_on_methods(contents: Sequence[Content]) -> str:
    facts = dict.fromkeys(fact for content in contents for fact in content.facts)
    (name, version), *libraries = versions().items()
    listed = ", ".join(f"{library} {number}" for library, number in libraries)
    return (
        "\n\n".join([*facts, as_latex(f"The computations were made by {name} {version}, with {listed}.")])
        + "\n"
    )


def _main(title: str, inputs: Sequence[tuple[Part, str]]) -> Iterator[str]:
    yield _PREAMBLE
    if title:
        yield f"\\title{{{as_latex(title)}}}\n\\author{{}}\n\\date{{}}\n"
    yield r"\begin{document}"
    if title:
        yield r"\maketitle"
    body = [(part.section, name) for part, name in inputs if part.section != APPENDIX]
    appendix = [(part.section, name) for part, name in inputs if part.section == APPENDIX]
    current = ""
    for section, name in [*body, ("Note on the methods", "text/methods.tex"), *appendix]:
        if section != current:
            yield "\n\\appendix" if section == APPENDIX else ""
            yield f"\\section{{{as_latex(section)}}}"
        current = section
        yield f"\\input{{{name.removesuffix('.tex')}}}"
    yield "\n\\end{document}\n"


def files_of_paper(paper: PaperFile, parts: Sequence[Part], contents: Sequence[Content]) -> dict[str, bytes]:
    """By path within the paper's directory."""
    files: dict[str, str | bytes] = {}
    inputs = []
    for part, content in zip(parts, contents):
        for block in content.blocks:
            made = _files_of(block, paper.captions)
            inputs.append((part, next(iter(made))))
            files |= made
    files["text/methods.tex"] = _note_on_methods(contents)
    files[MAIN] = "\n".join(_main(paper.entries["title"], inputs))
    return {name: text.encode() if isinstance(text, str) else text for name, text in files.items()}
