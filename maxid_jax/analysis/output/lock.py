"""One run at a time in a folder of results."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from maxid_jax.errors import InputError

LOCK = ".maxid.lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the system's lock on a file in the folder, which ends with the process however that ends.

    The folder is made if need be, and removed again if nothing was written into it.
    """
    path = folder / LOCK
    try:
        made = [one for one in (folder, *folder.parents) if not one.exists()]
        descriptor = _acquire(path)
    except OSError as error:
        raise cannot_write(folder, error) from None
    try:
        yield
    finally:
        # POSIX removes the file before the lock is given up, and Windows cannot remove one that is open.
        if sys.platform == "win32":
            os.close(descriptor)
        with suppress(OSError):
            path.unlink()
            for one in made:
                one.rmdir()
        if sys.platform != "win32":
            os.close(descriptor)


def cannot_write(folder: Path, error: OSError) -> InputError:
    reason = "a file is in the way" if isinstance(error, FileExistsError | NotADirectoryError) else error.strerror
    return InputError(f"Cannot write into {folder}: {reason}. Choose another folder (--out).")


def _acquire(path: Path) -> int:
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        if not _take(descriptor):
            os.close(descriptor)
            raise InputError(
                f"Another run is writing into {path.parent}. Wait for it to end, or choose another folder (--out)."
            )
        # The last holder may have removed the file between our opening it and locking it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


def _take(descriptor: int) -> bool:
    """False if the lock is held. A file system that has no locks, as some network drives, is used without one."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True
