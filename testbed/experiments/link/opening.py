"""From the user's flags to the traffic that a run carries."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from controller import InputError
from testbed.experiments.link.datagrams import open_datagrams
from testbed.experiments.link.file_transfer import open_transfer
from testbed.experiments.link.traffic import RandomTraffic, Traffic


def open_traffic(
    send: Path | None, receive: Path | None, udp_in: str | None, udp_out: str | None, test_seed: int | None
) -> AbstractContextManager[Traffic | None]:
    """None if no data is to be carried. `test_seed` asks for test traffic."""
    if bool(send) != bool(receive):
        raise InputError("--send and --receive go together: the file to carry, and the name under which it arrives")
    if bool(udp_in) != bool(udp_out):
        raise InputError("--udp-in and --udp-out go together: where datagrams come in, and where they are sent on to")
    if bool(send) + bool(udp_in) + (test_seed is not None) > 1:
        raise InputError("a run carries one thing; choose one of --send, --udp-in and --traffic")
    if send and receive:
        return open_transfer(send, receive)
    if udp_in and udp_out:
        return open_datagrams(udp_in, udp_out)
    return nullcontext(None if test_seed is None else RandomTraffic(test_seed))
