"""A command may run as another user than the daemon, which must still be able to use all that the command leaves."""

import os
import pwd
from contextlib import suppress
from pathlib import Path

from monitor.core.errors import InputError

ROOT = 0


def check_user(state_dir: Path) -> None:
    """Raises InputError unless this process is the daemon's user or root, who can hand files over."""
    with suppress(FileNotFoundError):
        if os.geteuid() not in (ROOT, uid := (state_dir / "lock").stat().st_uid):
            name = str(uid)
            with suppress(KeyError):
                name = pwd.getpwuid(uid).pw_name
            raise InputError(f"{state_dir}: the daemon's files belong to user {name}; run this as that user or as root")


def hand_over(folder: Path, state_dir: Path) -> None:
    """If this is root, give the daemon's user what root has in a folder. Follows no link in it. Raises OSError."""
    if os.geteuid() != ROOT:
        return
    # The directory itself may be root's and open to a group, as a volume of Kubernetes is.
    owners = [path.stat() for path in (state_dir / "lock", state_dir) if path.exists()]
    if not (owner := next((one for one in owners if one.st_uid != ROOT), None)):
        return
    for place, _, files, descriptor in os.fwalk(folder.resolve() if folder == state_dir else folder):
        for name in files if Path(place) == state_dir.resolve() else (".", *files):
            with suppress(FileNotFoundError):
                if os.stat(name, dir_fd=descriptor, follow_symlinks=False).st_uid == ROOT:
                    os.chown(name, owner.st_uid, owner.st_gid, dir_fd=descriptor, follow_symlinks=False)
