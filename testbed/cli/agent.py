"""`agent`: serve this computer's radio to a controller."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer


def command(
    uri: Annotated[str, typer.Option(help="The radio: ip:HOST[:PORT] or usb:BUS.ADDRESS.INTERFACE.")],
    bind: Annotated[str, typer.Option(help="Where to listen: tcp://IP:PORT.")] = "tcp://127.0.0.1:5560",
    key_file: Annotated[Path | None, typer.Option(help="The file from `keys`; needed beyond loopback.")] = None,
    quiet_s: Annotated[float, typer.Option(help="Mute when the controller is silent this long.")] = 2,
) -> None:
    """Serve one radio to a controller on another computer, until stopped."""
    import zmq

    from testbed.bench.radio_settings import RadioSettings
    from testbed.bench.sections import WaveformSettings
    from testbed.devices.radios.agent import Agent
    from testbed.devices.radios.connect import open_device
    from testbed.devices.radios.sockets import bound
    from testbed.devices.radios.wire import MAX_MESSAGE_BYTES

    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("testbed").setLevel(logging.INFO)
    agent = Agent(open_device, uri, quiet_s)
    with suppress(KeyboardInterrupt), bound(zmq.REP, bind, key_file, maxmsgsize=MAX_MESSAGE_BYTES, rcvhwm=2) as socket:
        # A wrong URI shows now, and a radio that has just booted with its gain up falls silent.
        open_device(RadioSettings(uri=uri), WaveformSettings(), "agent's").close()
        print(f"ready: serving {uri} at {socket.get_string(zmq.LAST_ENDPOINT)}", flush=True)
        agent.serve(socket)
