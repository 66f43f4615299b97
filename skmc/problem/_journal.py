"""Checkpoints, as a journal of the integrand's outputs.

A run is a pure function of its seed and of what the integrand returned. So a killed run resumes
by starting again and reading those outputs back, and ends with the same bits as an unbroken one.
No method needs to know.

The file is a line of JSON, then records: a length, a CRC-32, a digest of the points, and the
output in NumPy's ``.npy`` format. A record that was cut off is dropped.
"""

import hashlib
import io
import json
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from skmc._typing import Array
from skmc.exceptions import FileFormatError

_KIND, _VERSION = "skmc checkpoint", 1
_FRAME = struct.Struct("<QI")
_DIGEST_SIZE = 16


class RecordFile:
    """An append-only file of checksummed records, under a header that names the run."""

    def __init__(self, path: Any, run: str, entropy: int, keeps_seed: bool) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"checkpoint must be a path or None; got {path!r}.")
        self.path = Path(path)
        header = {"kind": _KIND, "version": _VERSION, "run": run, "entropy": entropy}
        if not self.path.exists() or not self.path.stat().st_size:
            self.path.write_text(json.dumps(header) + "\n", encoding="utf-8")
        self._file: IO[bytes] = self.path.open("r+b")
        try:
            self.entropy = self._read_header(run, entropy if keeps_seed else None)
        except BaseException:
            self._file.close()
            raise

    def _read_header(self, run: str, entropy: int | None) -> int:
        try:
            header = json.loads(self._file.readline(2**20))
            kind, version, stored = header["kind"], int(header["version"]), int(header["entropy"])
        except (ValueError, KeyError, TypeError):
            kind = None
        if kind != _KIND:
            raise FileFormatError(f"{self.path} is not an skmc checkpoint. Choose another path.")
        if version > _VERSION:
            raise FileFormatError(f"{self.path} is from a newer skmc. Upgrade skmc to resume it.")
        if header.get("run") != run or entropy not in (None, stored):
            raise self.mismatch("its method, parameters, budget or seed differ")
        return stored

    def mismatch(self, how: str) -> FileFormatError:
        return FileFormatError(
            f"The checkpoint {self.path} belongs to another run: {how}. Delete it, or choose "
            "another path."
        )

    def read(self) -> bytes | None:
        """Return the next whole record, or None at the end."""
        start = self._file.tell()
        frame = self._file.read(_FRAME.size)
        if len(frame) == _FRAME.size:
            length, checksum = _FRAME.unpack(frame)
            if 0 < length <= os.fstat(self._file.fileno()).st_size - self._file.tell():
                record = self._file.read(length)
                if zlib.crc32(record) == checksum:
                    return record
        self._file.seek(start)
        return None

    def append(self, record: bytes) -> None:
        """Write a record after the last one that was read or written."""
        self._file.truncate()
        self._file.write(_FRAME.pack(len(record), zlib.crc32(record)) + record)
        self._file.flush()

    def close(self) -> None:
        self._file.close()


def _digest(points: Array) -> bytes:
    return hashlib.blake2b(np.ascontiguousarray(points).data, digest_size=_DIGEST_SIZE).digest()


class Journal:
    """Recalls the outputs that an earlier attempt stored, and stores new ones."""

    def __init__(self, file: RecordFile) -> None:
        self._file = file
        self._is_verified = False

    def recall_or_compute(
        self, chunks: list[Array], compute: Callable[[list[Array]], list[Array]]
    ) -> list[Array]:
        outputs: list[Array] = []
        while len(outputs) < len(chunks) and (record := self._file.read()) is not None:
            chunk = chunks[len(outputs)]
            if record[:_DIGEST_SIZE] != _digest(chunk):
                raise self._file.mismatch("it was evaluated at other points")
            outputs.append(np.load(io.BytesIO(record[_DIGEST_SIZE:]), allow_pickle=False))
            if not self._is_verified:
                self._verify(outputs[0], compute([chunk])[0])
        self._is_verified = True
        missing = chunks[len(outputs) :]
        for chunk, output in zip(missing, compute(missing) if missing else [], strict=True):
            buffer = io.BytesIO()
            if output.dtype.kind == "O":
                output = _as_numbers(output)
            if output.dtype.kind != "O":
                np.save(buffer, output, allow_pickle=False)
                self._file.append(_digest(chunk) + buffer.getvalue())
            outputs.append(output)
        return outputs

    def _verify(self, stored: Array, fresh: Array) -> None:
        """The first few points are evaluated again, so that a changed integrand shows."""
        self._is_verified, fresh = True, _as_numbers(fresh)
        comparable = stored.shape == fresh.shape and fresh.dtype.kind in "biufc"
        if not (comparable and np.allclose(stored, fresh, rtol=1e-12, atol=0, equal_nan=True)):
            raise self._file.mismatch("the integrand now returns other values")


def _as_numbers(output: Array) -> Array:
    if output.dtype.kind != "O" or any(item is None for item in output.flat):
        return output
    try:
        return output.astype(float)
    except (TypeError, ValueError):
        return output


def describe(value: Any) -> str:
    """Name a run by the parameters that decide its result."""
    if hasattr(value, "get_params"):
        parameters = value.get_params(deep=False)
        names = sorted(set(parameters) - {"n_jobs", "progress", "checkpoint", "random_state"})
        return (
            f"{type(value).__name__}({', '.join(f'{n}={describe(parameters[n])}' for n in names)})"
        )
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(map(describe, value))}]"
    if isinstance(value, dict):
        return describe(list(value.items()))
    plain = isinstance(value, str | int | float | np.generic | None)
    return str(value) if plain else type(value).__name__


@contextmanager
def open_journal(method: Any, entropy: int, request: Any) -> Iterator[tuple[Journal | None, int]]:
    """Open a method's checkpoint, if it has one; yield the journal and the run's entropy."""
    path = getattr(method, "checkpoint", None)
    if path is None:
        yield None, entropy
        return
    file = RecordFile(path, describe([method, request]), entropy, method.random_state is not None)
    try:
        yield Journal(file), file.entropy
    finally:
        file.close()
