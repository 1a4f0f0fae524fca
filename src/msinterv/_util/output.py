"""Writing a file whole or not at all."""

import os
import shutil
import uuid
from pathlib import Path


def write_whole(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write text, as UTF-8, or bytes. If that fails, whatever was at `path` is left as it was."""
    data = content.encode() if isinstance(content, str) else content
    given = Path(path).expanduser()
    if given.exists() and not given.is_file():
        # A pipe or a device must not be replaced, and a directory raises the right error here.
        given.write_bytes(data)
        return
    target = given.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()
