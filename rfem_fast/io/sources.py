"""A file's bytes, unpacked, and those of the files that it names. All obey the memory limit."""

from __future__ import annotations

import gzip
import io
import re
import zlib
from collections.abc import Callable
from pathlib import Path

from .._errors import MeshError
from .._limits import require_room
from .text import decode, without_byte_order_mark

# Reading takes at least so many times the size of the data.
_OVERHEAD = 4
_GZIP_BLOCK = 1 << 20
# Beyond these, files include each other in a circle or in a cascade.
_DEEPEST, _MOST_FILES = 20, 20_000


class Budget:
    """What one call has read, in all its files."""

    def __init__(self) -> None:
        self.size = self.files = 0

    def spend(self, size: int, what: str = "the file") -> None:
        self.size += size
        require_room(what, indices=0, memory=_OVERHEAD * self.size, error=MeshError)


def _unpacked(data: bytes, budget: Budget) -> bytes:
    blocks = []
    try:
        with gzip.open(io.BytesIO(data)) as file:
            while block := file.read(_GZIP_BLOCK):
                budget.spend(len(block), "the unpacked file")
                blocks.append(block)
    except (EOFError, OSError, zlib.error) as error:
        raise MeshError(f"its gzip data are truncated or corrupt: {error}") from None
    return b"".join(blocks)


class Source:
    # If not, a reader need not warn of the curved cells that it cannot read.
    wants_curves = True

    def __init__(self, path: Path, budget: Budget | None = None) -> None:
        self.path, self.budget = path, budget or Budget()
        if not path.is_file():
            raise MeshError(
                "it is not a regular file" if path.exists() else "there is no such file"
            )
        self.budget.spend(path.stat().st_size)
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = _unpacked(data, self.budget)
        data = without_byte_order_mark(data)
        if b"\n" not in data and b"\0" not in data:  # Text whose lines end in CR alone.
            data = data.replace(b"\r", b"\n")
        self.data = data

    @property
    def suffix(self) -> str:
        return Path(self.path.name.lower().removesuffix(".gz")).suffix

    def text(self, comment: bytes = b"") -> bytes:
        """With plain line ends, and without what follows a comment's mark on each line."""
        text = self.data.rstrip(b"\0\x1a")
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        return re.sub(re.escape(comment) + rb"[^\n]*", b"", text) if comment else text

    def find(self, name: str, kind: str, within: Path | None = None) -> Path:
        """A file that this one names, perhaps gzipped since."""
        path = self.path.parent / name.replace("\\", "/")
        found = next((it for it in (path, Path(f"{path}.gz")) if it.is_file()), path)
        if within is not None and not found.resolve().is_relative_to(within.resolve()):
            raise MeshError(f"its {kind} {name!r} lies outside the mesh's folder, and is not read")
        if not found.is_file():
            raise MeshError(f"its {kind} {name!r} is missing")
        return found

    def other(self, name: str, kind: str, within: Path | None = None) -> Source:
        self.budget.files += 1
        if self.budget.files > _MOST_FILES:
            raise MeshError(f"it refers to other files more than {_MOST_FILES:,} times")
        return Source(self.find(name, kind, within), self.budget)

    def with_includes(
        self, text_of: Callable[[Source], bytes], statement: re.Pattern[bytes]
    ) -> bytes:
        """The text, with each statement replaced by the file that its last group names.

        A name may run over several lines. It is relative to this file's folder, and within it.
        """

        def expanded(source: Source, depth: int) -> bytes:
            def included(match: re.Match[bytes]) -> bytes:
                if depth == _DEEPEST:
                    raise MeshError("its files include each other in a circle")
                name = re.sub(r"\s*\n\s*", "", decode(match[match.lastindex or 0]).strip())
                other = self.other(name, "included file", self.path.parent)
                return expanded(other, depth + 1).rstrip(b"\n")

            return statement.sub(included, text_of(source))

        return expanded(self, 0)
