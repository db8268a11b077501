"""Whether a file lies on a network share."""

import re
import subprocess
import sys
from pathlib import Path

_NETWORK = {"nfs", "nfs4", "cifs", "smb3", "smbfs", "afpfs", "webdav", "fuse.sshfs"}
_MOUNT = re.compile(r" on (/.*?) (?:type |\()([\w.]+)")  # Linux: "on /mnt type nfs4"; macOS: "on /mnt (smbfs, ...)"


def is_on_network(path: Path) -> bool:
    """False if the system does not say."""
    path = path.resolve()
    if sys.platform == "win32":  # resolving turns a mapped drive into the share's own name
        return path.drive.startswith("\\\\")
    kinds = {Path(folder): kind for folder, kind in _MOUNT.findall(_mount_table())}
    return next((kinds[folder] in _NETWORK for folder in path.parents if folder in kinds), False)


def _mount_table() -> str:
    try:
        return subprocess.run(["mount"], capture_output=True, text=True, errors="replace", timeout=5).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""
