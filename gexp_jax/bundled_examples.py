"""The study and formula files that come with the package, by name."""

import os
from pathlib import Path

_PACKAGE = Path(__file__).parent


def _folder() -> Path:
    """A wheel holds a copy of the project's folder of examples."""
    in_wheel = _PACKAGE / "example_files"
    if in_wheel.is_dir():
        return in_wheel
    return _PACKAGE.parent / "examples"


def examples(kind: str = "") -> dict[str, Path]:
    """The study files; or with "formulas" or "paper", the files of that subfolder."""
    return {path.stem: path for path in sorted((_folder() / kind).glob("*.toml"))}


def example_or_path(path: str | os.PathLike[str], kind: str = "") -> str | os.PathLike[str]:
    """The bundled file of this name, unless the user has a file of the same name."""
    if os.path.exists(path):
        return path
    return examples(kind).get(os.fspath(path), path)
