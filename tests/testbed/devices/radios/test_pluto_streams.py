"""The driver's streams, through real libiio, against virtual Plutos."""

import time

import numpy as np
import pytest

from sim import radio as sim_radio
from sim import streams as sim_streams
from testbed.devices.emulate import bench_to_emulate, emulate
from testbed.devices.radios import pluto_streams, streams
from testbed.devices.radios.radio import RadioError, StreamingRadio
from tests.testbed.devices.radios.streaming import BLOCK, RATE_HZ, SETTINGS, arrives, signs, until
from tests.testbed.devices.radios.test_pluto import TONE, hears, radio
from tests.testbed.emulated import need_libiio


def served(*settings):
    need_libiio()
    return emulate(bench_to_emulate(settings=[*SETTINGS, "faults.radio_call_ms=0", *settings]))


@pytest.fixture
def lab():
    with served() as emulation:
        yield emulation


def test_a_late_writer_is_delayed_and_flagged_and_loses_nothing(lab):
    message = signs(12)
    with radio(lab, "source") as source, radio(lab, "destination") as destination:
        assert isinstance(source, StreamingRadio) and source.stream_limit_hz() == 3.7e6
        incoming, outgoing = destination.start_listening(BLOCK), source.start_sending(BLOCK)
        time.sleep(0.15)
        assert outgoing.underflows() == 0  # it has not begun
        outgoing.write(np.zeros(BLOCK + 10))
        until(outgoing.underflows)
        assert outgoing.backlog_samples() == 10
        outgoing.write(np.zeros(BLOCK - 10))
        assert arrives(message, outgoing, incoming, pause_s=0.1)
    assert lab.servers["source"].pluto.silent


def test_the_radio_takes_samples_at_its_rate_and_flags_nothing_while_it_is_fed(lab):
    block = 8 * BLOCK  # four of them outlast any pause of a busy computer
    with radio(lab, "source") as source:
        outgoing, start_s = source.start_sending(block), time.monotonic()
        outgoing.write(np.zeros(30 * block))
        until(lambda: outgoing.backlog_samples() <= 18 * block)
        assert time.monotonic() - start_s > (12 - 3) * block / RATE_HZ
        assert outgoing.underflows() == 0


def test_a_stalled_link_loses_received_samples_and_the_flag_says_so():
    with served("faults.usb_stalls_per_s=20", "faults.usb_stall_ms=300") as lab, radio(lab, "destination") as receiver:
        incoming = receiver.start_listening(BLOCK)
        assert until(lambda: (incoming.read(), incoming.overflows())[1]) > 0


def test_other_calls_work_beside_the_streams_and_after_them(lab):
    world = lab.world
    with radio(lab, "source") as source, radio(lab, "destination") as destination:
        source.transmit(TONE)
        destination.capture(2048)()
        incoming, outgoing = destination.start_listening(BLOCK), source.start_sending(BLOCK)
        outgoing.write(np.tile(TONE, 10_000))
        assert destination.set_rx_gain(30) == world.radios["destination"].rx_gain_db == 30
        for call in (lambda: source.transmit(TONE), lambda: destination.capture(64)):
            with pytest.raises(RadioError, match="close that first"):
                call()
        source.mute()
        assert world.radios["source"].tx_gain_db == -89.75
        outgoing.unmute()
        assert world.radios["source"].tx_gain_db == -20
        until(lambda: len(incoming.read()))
        replaced, outgoing = outgoing, source.start_sending(BLOCK)
        replaced.close()
        assert world.radios["source"].tx_gain_db == -20
        outgoing.close()
        incoming.close()
        assert lab.servers["source"].pluto.silent
        for call, heard in ((lambda: source.transmit(TONE), True), (source.mute, False)):
            call()
            assert hears(destination.capture(2048)()) == [heard] * 2


def test_a_lost_link_fails_both_streams_and_starting_again_reconnects(lab):
    server, message = lab.servers["source"], signs(3)
    with radio(lab, "source") as source, radio(lab, "destination") as destination:
        outgoing, own = source.start_sending(BLOCK), source.start_listening(BLOCK)
        outgoing.write(np.zeros(BLOCK))
        server.unplug()
        for call in (own.read, outgoing.backlog_samples):
            with pytest.raises(RadioError, match=r"the source radio.*check its cable"):
                until(lambda call=call: call() is None)
        own.close()
        with pytest.raises(RadioError, match="unreachable"):
            source.start_sending(BLOCK)
        server.plugged = True
        outgoing = source.start_sending(BLOCK)
        incoming = destination.start_listening(BLOCK)
        assert arrives(message, outgoing, incoming)


def test_an_emulated_radio_is_away_when_the_fault_says_so():
    with served('faults.radio_outages=[["source",0,0.5]]') as lab:
        until(lambda: not lab.servers["source"].plugged)
        assert lab.servers["destination"].plugged
        until(lambda: lab.servers["source"].plugged)


def test_samples_that_nobody_reads_are_dropped_and_counted(lab, monkeypatch):
    monkeypatch.setattr(streams, "UNREAD_S", 0.02)
    with radio(lab, "destination") as destination:
        incoming = destination.start_listening(BLOCK)
        until(incoming.overflows)
        time.sleep(0.1)
        assert len(incoming.read()) <= 0.02 * RATE_HZ + BLOCK


def test_the_simulated_radio_models_what_the_driver_does(lab):
    for name in ("SEND_QUEUE_S", "RECEIVE_QUEUE_S", "UNREAD_S", "FEWEST_BLOCKS", "POLL_S"):
        assert getattr(sim_streams, name) == getattr(streams, name)
    assert sim_streams.MOST_BLOCKS == pluto_streams.MOST_BLOCKS
    with radio(lab, "source"):
        assert lab.servers["source"].round_trips == pytest.approx(sim_radio.CONNECT_CALLS, rel=0.15)
