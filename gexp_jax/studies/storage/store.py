"""A run's directory: a JSON manifest and Parquet parts. See docs/stored-runs.md for the format."""

import contextlib
import errno
import json
import os
import threading
import warnings
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gexp_jax.atomic import write_atomically
from gexp_jax.data.reading.text import PathLike
from gexp_jax.errors import SpecificationError, StorageError
from gexp_jax.studies.storage.integrity import checksum, fault_of

if TYPE_CHECKING:
    import pyarrow

FORMAT, VERSION = "gexp_jax study", 1

_MANIFEST, _LOCK = "manifest.json", ".lock"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)


def _checksum(cell: str, columns: Mapping[str, np.ndarray]) -> bytes:
    total = zlib.crc32(cell.encode())
    for name in sorted(columns):
        total = zlib.crc32(np.ascontiguousarray(columns[name]).data, zlib.crc32(name.encode(), total))
    return f"{total:08x}".encode()


def _arrow_table(cell: str, columns: Mapping[str, np.ndarray]) -> "pyarrow.Table":
    import pyarrow as pa

    fields, arrays = [], []
    for name, values in columns.items():
        kind = pa.from_numpy_dtype(values.dtype)
        fields.append(pa.field(name, kind, nullable=False))
        # From a buffer, since pa.array would import pandas.
        buffer = pa.py_buffer(np.ascontiguousarray(values))
        arrays.append(pa.Array.from_buffers(kind, len(values), [None, buffer]))
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields, {b"crc32": _checksum(cell, columns)}))


def _intact_columns(path: Path, cell: str, start: int) -> dict[str, np.ndarray] | None:
    """None unless the file is whole, and is of this cell and this first replicate."""
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            table = file.read(use_threads=False)
        columns = {name: table[name].to_numpy() for name in table.column_names}
        is_whole = table.schema.metadata[b"crc32"] == _checksum(cell, columns)
        if is_whole and columns["replicate"][0] == start:
            return columns
    except PermissionError:
        raise
    except Exception:  # damage can surface as any error of the reader
        pass
    return None


class Store:
    """Reads and writes one directory."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(os.path.expanduser(path))
        self._pending: Mapping[str, Any] | None = None
        self._writing = threading.Lock()

    def _require_empty(self) -> None:
        if any(self.path.glob("cells/*/*.parquet")):
            raise SpecificationError(
                f"{self.path} holds stored estimates, but its {_MANIFEST}, which says what they are, is "
                "missing: restore that file, or give a new directory. Nothing was changed."
            )
        if self.path.exists() and any(not item.name.startswith(".") for item in self.path.iterdir()):
            raise SpecificationError(
                f"{self.path} holds other files, and no {_MANIFEST}: give a new or empty directory."
            )

    def _damaged(self, fault: str) -> SpecificationError:
        return SpecificationError(
            f"{self.path / _MANIFEST} is damaged or was edited: {fault}. Restore it, or give a new directory."
        )

    def read_manifest(self) -> dict[str, Any] | None:
        """The manifest, or None if a run may start here. Any other directory is refused."""
        if self.path.exists() and not self.path.is_dir():
            raise SpecificationError(f"{self.path} is a file: give a directory for the run.")
        if not (self.path / _MANIFEST).exists():
            self._require_empty()
            return None
        try:
            manifest = json.loads((self.path / _MANIFEST).read_bytes())
            kind, version = manifest["format"], manifest["format_version"]
        except (ValueError, KeyError, TypeError):
            raise self._damaged("it is no study's manifest") from None
        if kind == FORMAT and isinstance(version, int) and version > VERSION:
            raise SpecificationError(
                f"{self.path} has format version {version}: upgrade gexp_jax to read it."
            )
        if (kind, version) != (FORMAT, VERSION):
            raise self._damaged("it is no study's manifest")
        fault = fault_of(manifest)
        if fault is not None:
            raise self._damaged(fault)
        return {key: value for key, value in manifest.items() if key != "checksum"}

    @contextlib.contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                cause, remedy = "the disk is full, or your quota is used up", "Free some space"
            else:
                cause, remedy = error.strerror or str(error), "Mend that"
            raise StorageError(
                f"The run cannot be written to {self.path}: {cause}. What is stored so far is whole. "
                f"{remedy}, and the same command resumes."
            ) from error

    def write_manifest(self, manifest: Mapping[str, Any]) -> None:
        whole = {"format": FORMAT, "format_version": VERSION, "checksum": checksum(manifest), **manifest}
        text = json.dumps(whole, indent=1, allow_nan=False)
        # A part that a power cut damages is computed again, but the manifest cannot be.
        with self._explaining_failure():
            write_atomically(
                self.path / _MANIFEST, lambda file: file.write(f"{text}\n".encode()), durable=True
            )
        self._pending = None

    def promise_manifest(self, manifest: Mapping[str, Any]) -> None:
        """Holds it back until the first new part, so that a design which fails at once leaves no manifest."""
        self._pending = manifest

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other runs out of the directory. The operating system frees it if the process is killed."""
        import filelock

        lock = filelock.FileLock(self.path / _LOCK)
        with self._explaining_failure():
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire(blocking=False)
            except filelock.Timeout:
                raise SpecificationError(
                    f"{self.path} is in use by another run: wait for it to end, or give another directory."
                ) from None
            except (OSError, NotImplementedError) as error:
                if getattr(error, "errno", errno.ENOSYS) not in _NO_LOCKS:
                    raise
                warnings.warn(
                    f"The file system of {self.path} has no locks, so make sure yourself that only one run "
                    "uses it.",
                    stacklevel=2,
                )
        try:
            yield
        finally:
            lock.release()

    def _part(self, cell: str, start: int) -> Path:
        return self.path / "cells" / cell / f"{start:010d}.parquet"

    def starts(self, cell: str) -> list[int]:
        """The first replicate of each part that a cell has."""
        return sorted(int(path.stem) for path in self._part(cell, 0).parent.glob(f"{'[0-9]' * 10}.parquet"))

    def read_part(self, cell: str, start: int, *, quiet: bool = False) -> dict[str, np.ndarray] | None:
        """The part that begins at this replicate; None if it is missing or damaged."""
        path = self._part(cell, start)
        if not path.exists():
            return None
        columns = _intact_columns(path, cell, start)
        if columns is None and not quiet:
            warnings.warn(f"{path} is damaged, and is computed again.", stacklevel=2)
        return columns

    def write_part(self, cell: str, columns: Mapping[str, np.ndarray]) -> None:
        import pyarrow.parquet as pq

        with self._writing:
            if self._pending is not None:
                self.write_manifest(self._pending)
        table = _arrow_table(cell, columns)
        path = self._part(cell, int(columns["replicate"][0]))
        # Estimates are random digits, which neither compress nor repeat.
        options = {"compression": "none", "use_dictionary": False, "write_statistics": False}
        with self._explaining_failure():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, lambda file: pq.write_table(table, file, **options))
