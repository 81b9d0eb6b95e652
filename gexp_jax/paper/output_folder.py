"""The directory of a paper. It remembers what it wrote, so that no file of the user's is replaced."""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from gexp_jax.atomic import write_atomically
from gexp_jax.errors import SpecificationError
from gexp_jax.paper.contents import Content, from_json, to_json

MAIN = "main.tex"

_OUR_NAMES = re.compile(r"((tables|figures|text)/)?[a-z0-9-]+(\.new)?\.(tex|csv|pdf)")


class FileChanges(NamedTuple):
    """Files by what became of them. `held_back` maps an edited file to the one that has its new version."""

    written: list[str]
    held_back: dict[str, str | None]
    removed: list[str]
    left_over: list[str]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, lambda file: file.write(content))


def _beside(name: str) -> str:
    stem, _, ending = name.rpartition(".")
    return f"{stem}.new.{ending}"


class OutputFolder:
    """Its own records are in `.gexp`: the finished parts, and the digest of each file as it was written."""

    def __init__(self, path: str) -> None:
        self.path = Path(os.path.expanduser(path))
        self._records = self.path / ".gexp"
        self._digests: dict[str, list[str]] = {}
        if self.path.exists() and not self.path.is_dir():
            raise SpecificationError(f"--out {path} is a file: give a directory.")

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        import filelock

        self._records.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self._records / "lock")
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise SpecificationError(f"{self.path} is in use by another run: wait for it to end.") from None
        except (OSError, NotImplementedError):
            pass  # some network drives have no locks, and every file is written atomically
        try:
            yield
        finally:
            lock.release()

    def _part(self, key: str) -> Path:
        return self._records / "parts" / f"{key}.json"

    def finished_part(self, key: str) -> Content | None:
        """None if it is missing or damaged."""
        try:
            digest, _, text = self._part(key).read_bytes().partition(b"\n")
        except OSError:
            return None
        return from_json(json.loads(text)) if digest == _digest(text).encode() else None

    def keep_part(self, key: str, content: Content) -> None:
        text = json.dumps(to_json(content)).encode()
        _write(self._part(key), _digest(text).encode() + b"\n" + text)

    def _read_digests(self) -> dict[str, list[str]]:
        """Without the record, every file that differs from today's counts as the user's."""
        try:
            record = json.loads((self._records / "written.json").read_bytes())
            return {name: list(digests) for name, digests in record.items() if _OUR_NAMES.fullmatch(name)}
        except (OSError, ValueError, TypeError, AttributeError):
            return {}

    def _record(self, digests: Mapping[str, Collection[str]]) -> None:
        _write(self._records / "written.json", json.dumps(digests, indent=1).encode())

    def _on_disk(self, name: str) -> str | None:
        """A link or a directory in a file's place is the user's."""
        path = self.path / name
        if path.is_symlink() or path.is_dir():
            return "another kind of file"
        return _digest(path.read_bytes()) if path.exists() else None

    def _is_ours(self, name: str) -> bool:
        return self._on_disk(name) in (None, *self._digests.get(name, ()))

    def _placed(self, files: Mapping[str, bytes]) -> tuple[dict[str, bytes], dict[str, str | None]]:
        """What goes where. An edited file whose content has since changed gets the new version beside it."""
        placed: dict[str, bytes] = {}
        held_back: dict[str, str | None] = {}
        for name, content in files.items():
            if self._is_ours(name) or self._on_disk(name) == _digest(content):
                placed[name] = content
            elif _digest(content) not in self._digests.get(name, ()):
                held_back[name] = None
                if self._is_ours(_beside(name)):
                    held_back[name], placed[_beside(name)] = _beside(name), content
        return placed, held_back

    def update(self, files: Mapping[str, bytes]) -> FileChanges:
        """Writes the files that differ, and removes earlier ones that are unedited and unwanted."""
        self._digests = self._read_digests()
        placed, held_back = self._placed(files)
        new = {name: [_digest(content)] for name, content in placed.items()}
        # Both versions count as ours until the last file is in place, in case the run is interrupted.
        self._record(self._digests | {name: self._digests.get(name, []) + new[name] for name in new})
        written = [name for name in placed if [self._on_disk(name)] != new[name]]
        for name in written:
            _write(self.path / name, placed[name])

        unwanted = [name for name in self._digests if name not in (*files, *placed) and self._on_disk(name)]
        may_be_in_use = MAIN in held_back  # the user's own main.tex may still read them
        removed = [
            name for name in unwanted if self._is_ours(name) and (".new." in name or not may_be_in_use)
        ]
        for name in removed:
            (self.path / name).unlink()
        left_over = [name for name in unwanted if name not in removed]
        self._record(
            {name: self._digests[name] for name in self._digests if name in (*files, *left_over)} | new
        )
        return FileChanges(written, held_back, removed, left_over)
