"""Writing that never leaves half a file, and never replaces an input."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from micmap.errors import InputError
from micmap.records import AnyPath


def refuse_overwrite(outputs: Iterable[AnyPath], inputs: Iterable[AnyPath]) -> None:
    """Raise if an output is one of the inputs, under any spelling or link."""
    present = [Path(path) for path in inputs if Path(path).exists()]
    for output in map(Path, outputs):
        if output.exists() and any(output.samefile(path) for path in present):
            raise InputError(f"{output}: is an input and would be overwritten; write elsewhere")


def require_writable(path: AnyPath) -> None:
    """Raise if a file plainly cannot be written at `path`. Creates nothing."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path}: is a folder, but a file must be written there")
    folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder, so nothing can be written inside it")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: no permission to write here")


@contextmanager
def staged(path: AnyPath) -> Iterator[Path]:
    """Yield a scratch path, whose file replaces `path` if the block ends without an error."""
    require_writable(path)
    if Path(path).exists() and not Path(path).is_file():
        # A pipe or device, such as /dev/stdout, must be fed and not replaced.
        yield Path(path)
        return
    target = Path(path).resolve()
    with _scratch_in(target.parent, blame=Path(path)) as scratch:
        draft = scratch / target.name
        yield draft
        _settle(draft, target)
        draft.replace(target)


def write_text(path: AnyPath, text: str) -> None:
    with staged(path) as draft:
        draft.write_bytes(text.encode())


def replace_files(folder: AnyPath, contents: Mapping[str, bytes | None]) -> None:
    """Replace files given by their paths within a folder, all or none. None removes a file.

    Everything is on the disk before the first rename, and an error or interrupt during the renames
    puts the earlier files back.
    """
    folder = Path(folder)
    for name in contents:
        require_writable(folder / name)
    with _scratch_in(folder, blame=folder) as scratch:
        swaps = [
            _Swap(folder / name, scratch / f"{k}.new", scratch / f"{k}.old")
            for k, name in enumerate(contents)
        ]
        for swap, content in zip(swaps, contents.values(), strict=True):
            swap.prepare(content)
        try:
            for swap in swaps:
                swap.make()
        except BaseException:
            for swap in swaps:
                swap.undo()
            raise


class _Swap(NamedTuple):
    """One file's replacement. Without a draft, the file is to be removed."""

    target: Path
    draft: Path
    backup: Path

    def prepare(self, content: bytes | None) -> None:
        if content is not None:
            self.draft.write_bytes(content)
            _settle(self.draft, self.target)
            self.target.parent.mkdir(parents=True, exist_ok=True)
        if self.target.exists():
            try:
                self.backup.hardlink_to(self.target)
            except OSError:  # Memory cards and some network drives have no links.
                shutil.copy2(self.target, self.backup)

    def make(self) -> None:
        if self.draft.exists():
            self.draft.replace(self.target)
        else:
            self.target.unlink(missing_ok=True)

    def undo(self) -> None:
        if self.draft.exists():
            return  # Its turn never came.
        if self.backup.exists():
            self.backup.replace(self.target)
        else:
            self.target.unlink(missing_ok=True)


@contextmanager
def _scratch_in(folder: Path, blame: Path) -> Iterator[Path]:
    """A hidden folder on the target's own file system, where a rename is atomic."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".micmap-", dir=folder) as scratch:
            yield Path(scratch)
    except OSError as error:
        if error.filename and ".micmap-" not in str(error.filename):
            raise
        raise OSError(error.errno, error.strerror, error.filename2 or str(blame)) from error


def _settle(draft: Path, target: Path) -> None:
    """Force the draft to the disk, where a lack of space shows, with the target's permissions."""
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, draft)
