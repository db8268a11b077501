"""Streams through agents on loopback, each in front of the real driver and a virtual Pluto."""

import threading
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest
import zmq

from testbed.devices.radios.agent import Agent
from testbed.devices.radios.pluto import PlutoRadio
from testbed.devices.radios.radio import RadioError
from testbed.devices.radios.remote import RemoteRadio
from testbed.devices.radios.sockets import bound
from tests.testbed.devices.radios.streaming import BLOCK, RATE_HZ, arrives, signs, until
from tests.testbed.devices.radios.test_pluto_streams import served


@contextmanager
def behind_agent(lab, role):
    """Yields the controller's radio, and an event that stops the agent."""
    settings, stop = getattr(lab.bench.radios, role), threading.Event()
    with bound(zmq.REP, "tcp://127.0.0.1:0") as socket:
        remote = settings.model_copy(update={"uri": socket.last_endpoint.decode()})
        agent = Agent(PlutoRadio, settings.uri, quiet_s=60)
        (thread := threading.Thread(target=agent.serve, args=(socket, lambda: not stop.is_set()))).start()
        try:
            with closing(RemoteRadio(remote, lab.bench.waveform, role)) as radio:
                yield radio, stop
        finally:
            stop.set()
            thread.join()


def test_samples_flags_and_the_backlog_cross_the_network():
    message = signs(12)
    with served() as lab, behind_agent(lab, "source") as (source, _), behind_agent(lab, "destination") as (receiver, _):
        assert source.stream_limit_hz() == 3.7e6
        incoming, outgoing = receiver.start_listening(BLOCK), source.start_sending(BLOCK)
        assert arrives(message, outgoing, incoming)
        assert until(outgoing.underflows) and outgoing.backlog_samples() == 0
        incoming.close()
        assert len(receiver.capture(100)()) == 100
        start_s = time.monotonic()
        outgoing.write(np.zeros(40 * BLOCK))
        until(lambda: not outgoing.backlog_samples())
        assert time.monotonic() - start_s > (40 - 4) * BLOCK / RATE_HZ
        source.mute()
        outgoing.unmute()
        assert lab.world.radios["source"].tx_gain_db == -20
        outgoing.close()
        assert lab.servers["source"].pluto.silent


def test_a_failure_behind_the_agent_or_of_the_agent_ends_the_streams(monkeypatch):
    with served() as lab, behind_agent(lab, "source") as (source, stop):
        server = lab.servers["source"]
        outgoing, incoming = source.start_sending(BLOCK), source.start_listening(BLOCK)
        server.unplug()
        for call in (incoming.read, outgoing.backlog_samples):
            with pytest.raises(RadioError, match=r"source's agent at .* the source radio"):
                until(lambda call=call: call() is None)
        server.plugged = True
        outgoing, incoming = source.start_sending(BLOCK), source.start_listening(BLOCK)
        until(lambda: len(incoming.read()))
        monkeypatch.setattr("testbed.devices.radios.remote.REPLY_S", 0.2)
        stop.set()
        for call in (incoming.read, outgoing.backlog_samples):
            with pytest.raises(RadioError, match="no answer"):
                until(lambda call=call: call() is None)
        until(lambda: server.pluto.silent)
