import errno
import os
from pathlib import Path

import pytest

from micmap import InputError
from micmap.formats.atomic import refuse_overwrite, replace_files, write_text

EARLIER = {"a": b"old a", "stale": b"old stale", "inner/b": b"old b", "mine": b"the user's"}
LATER = {"a": b"new a", "stale": None, "fresh": b"new fresh", "inner/b": b"new b"}


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def failing(function, call, error):
    """`function`, except that its call number `call` raises."""
    calls = iter(range(100))

    def wrapper(*arguments):
        if next(calls) == call:
            raise error
        return function(*arguments)

    return wrapper


def test_files_are_replaced_and_removed_and_others_left(tmp_path):
    replace_files(tmp_path, EARLIER)
    replace_files(tmp_path, LATER)
    assert contents(tmp_path) == {
        "a": b"new a",
        "fresh": b"new fresh",
        "inner/b": b"new b",
        "mine": b"the user's",
    }


@pytest.mark.parametrize("call", range(3))
@pytest.mark.parametrize(
    ("owner", "step", "error"),
    [
        (os, "fsync", OSError(errno.ENOSPC, "No space left on device")),
        (Path, "replace", PermissionError(errno.EACCES, "Open in a spreadsheet")),
        (Path, "replace", KeyboardInterrupt()),
    ],
)
def test_a_failure_at_any_step_leaves_the_earlier_files(
    tmp_path, monkeypatch, owner, step, error, call
):
    replace_files(tmp_path, EARLIER)
    monkeypatch.setattr(owner, step, failing(getattr(owner, step), call, error))
    with pytest.raises(type(error)):
        replace_files(tmp_path, LATER)
    assert contents(tmp_path) == EARLIER


def test_a_full_disk_is_blamed_on_the_file_that_was_asked_for(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(os.fsync, 0, OSError(errno.ENOSPC, "No space")))
    with pytest.raises(OSError) as caught:
        write_text(tmp_path / "a.csv", "text")
    assert (caught.value.filename, contents(tmp_path)) == (str(tmp_path / "a.csv"), {})


def test_a_replaced_file_keeps_its_permissions(tmp_path):
    (tmp_path / "a").touch(0o600)
    write_text(tmp_path / "a", "text")
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600


def test_an_input_is_recognised_through_a_link(tmp_path):
    (tmp_path / "input").touch()
    (tmp_path / "link").symlink_to(tmp_path / "input")
    refuse_overwrite([tmp_path / "other"], [tmp_path / "input", tmp_path / "gone"])
    with pytest.raises(InputError, match="link: is an input"):
        refuse_overwrite([tmp_path / "link"], [tmp_path / "input"])


def test_a_folder_or_a_file_in_the_way_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a folder"):
        write_text(tmp_path, "text")
    with pytest.raises(InputError, match="file: is not a folder"):
        write_text(tmp_path / "file" / "inner" / "a", "text")
