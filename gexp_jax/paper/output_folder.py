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
    """Files by what became of them.

    `held_back` maps each edited file to the file beside it with the new version, or to None if that one was
    edited too. `left_over` files are no longer part of the paper, but were not removed.
    """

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
    """It keeps records in `.gexp`: the finished parts, and the digest of each file as it was written."""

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
        """The part that was kept under this key. None if it is missing or damaged."""
        try:
            digest, _, text = self._part(key).read_bytes().partition(b"\n")
        except OSError:
            return None
        if digest != _digest(text).encode():
            return None
        return from_json(json.loads(text))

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

    def _exists(self, name: str) -> bool:
        return os.path.lexists(self.path / name)

    def _has_digest(self, name: str, digests: Collection[str]) -> bool:
        """A link or a directory in a file's place has none."""
        path = self.path / name
        if path.is_symlink() or not path.is_file():
            return False
        return _digest(path.read_bytes()) in digests

    def _may_replace(self, name: str) -> bool:
        """Whether the file is absent, or is still as a run wrote it."""
        return not self._exists(name) or self._has_digest(name, self._digests.get(name, ()))

    def _placed(self, files: Mapping[str, bytes]) -> tuple[dict[str, bytes], dict[str, str | None]]:
        """What goes where, and what is held back. A new version of an edited file goes beside it."""
        placed: dict[str, bytes] = {}
        held_back: dict[str, str | None] = {}
        for name, content in files.items():
            digest = _digest(content)
            if self._may_replace(name) or self._has_digest(name, [digest]):
                placed[name] = content
            elif digest in self._digests.get(name, ()):
                continue  # the user has edited this very version
            elif self._may_replace(_beside(name)):
                placed[_beside(name)] = content
                held_back[name] = _beside(name)
            else:
                held_back[name] = None
        return placed, held_back

    def _may_remove(self, name: str, is_main_outdated: bool) -> bool:
        if is_main_outdated and ".new." not in name:
            return False  # the user's own main.tex may still read it
        return self._may_replace(name)

    def update(self, files: Mapping[str, bytes]) -> FileChanges:
        """Writes the files that differ, and removes earlier ones that are unedited and no longer wanted."""
        self._digests = self._read_digests()
        placed, held_back = self._placed(files)
        new = {name: [_digest(content)] for name, content in placed.items()}
        # Both versions count as ours until the last file is in place, in case the run is interrupted.
        self._record(self._digests | {name: self._digests.get(name, []) + new[name] for name in new})
        written = [name for name in placed if not self._has_digest(name, new[name])]
        for name in written:
            _write(self.path / name, placed[name])

        wanted = {*files, *placed}
        unwanted = [name for name in self._digests if name not in wanted and self._exists(name)]
        removed = [name for name in unwanted if self._may_remove(name, is_main_outdated=MAIN in held_back)]
        for name in removed:
            (self.path / name).unlink()
        left_over = [name for name in unwanted if name not in removed]
        remaining = {name: old for name, old in self._digests.items() if name in files or name in left_over}
        self._record(remaining | new)
        return FileChanges(written, held_back, removed, left_over)
