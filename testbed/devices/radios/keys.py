"""The lab's key file: the CURVE keys of both ends, so that one file serves every computer."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path

import zmq

from controller import InputError
from testbed.files.text import read_text

VERSION = 1
_FORMAT = "ris-testbed keys"
_CURE = "make a key file with `ris-testbed keys`, and copy it to every computer"


@dataclass(frozen=True)
class Keys:
    """In ZeroMQ's Z85 text. The server is whichever end binds."""

    server_public: bytes
    client_public: bytes
    server_secret: bytes = field(repr=False)
    client_secret: bytes = field(repr=False)


def write_keys(path: Path) -> None:
    """Makes a new key file that only its owner can read."""
    secrets = {f"{end}_secret": zmq.curve_keypair()[1].decode() for end in ("server", "client")}
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise InputError(f"{path} exists, and its keys may be in use; delete it, or choose another name") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    with open(descriptor, "w", encoding="utf-8") as file:
        print(json.dumps({"format": _FORMAT, "version": VERSION, **secrets}, indent=2), file=file)


def read_keys(path: str | Path) -> Keys:
    text = read_text(Path(path).expanduser())
    try:
        stored = json.loads(text)
        newer = stored["version"] > VERSION
        if not newer:
            server, client = (stored[f"{end}_secret"].encode() for end in ("server", "client"))
            if len(server) == len(client) == 40:
                return Keys(zmq.curve_public(server), zmq.curve_public(client), server, client)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, zmq.ZMQError):
        newer = False
    if newer:
        raise InputError(f"{path} was made by a later release; upgrade ris-testbed")
    raise InputError(f"{path} is not a key file, or is damaged; {_CURE}")
