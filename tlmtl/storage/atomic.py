"""Writing a file so that a failure leaves the earlier one whole."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a draft file to write, which takes the place of `path` in one step if the block succeeds.

    The draft is hidden, beside `path`, and has its suffix. A symbolic link is followed, and permissions are kept.
    """
    given = Path(path).expanduser()
    if given.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder; name a file in it", str(given))
    if given.exists() and not given.is_file():  # a pipe or a device has nothing to keep, and must not be replaced
        yield given
        return
    target = given.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "The folder does not exist; create it first", str(given.parent))
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise PermissionError(errno.EACCES, "The file or its folder is read-only", str(given))

    draft = target.with_name(f".draft-{secrets.token_hex(6)}{given.suffix}")
    draft.touch(exist_ok=False)
    try:
        if target.exists():
            shutil.copymode(target, draft)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())  # or a power cut could leave the new name on unwritten data
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
