"""Data across the simulated bench, beneath the real board driver and the whole loop."""

import socket
import threading
import time
from contextlib import closing

import numpy as np
import pytest

from controller import InputError
from controller.modem import FrameReceiver
from sim.boards.rislink import RislinkTwin
from sim.clock import SimClock
from testbed import Bench
from testbed.experiments.link import datagrams, ends
from testbed.experiments.link.opening import open_traffic
from testbed.experiments.link.traffic import Counts, RandomTraffic
from testbed.experiments.run import open_loop

RELAY = {"waveform.sample_rate_hz": 2e6}
LINK = RELAY | {"topology": "link"}


def carry(changes, traffic, seed=1, **limits):
    with open_loop(Bench().changed(changes), seed, traffic=traffic, charge_host=False, **limits) as loop:
        return [cycle.line for cycle in loop]


def total(lines, key):
    return sum(line["data"][key] or 0 for line in lines)


def rate_bps(lines):
    return sum(line["delivered_bits"] for line in lines) / total(lines, "elapsed_s")


@pytest.fixture
def send(tmp_path):
    """Carries so many bytes, checks that they arrive and are counted once, and returns the lines."""

    def send(changes, size, data=None):
        sent, received = tmp_path / "sent", tmp_path / "received"
        sent.write_bytes(np.random.default_rng(0).bytes(size) if data is None else data)
        with open_traffic(sent, received, None, None, None) as traffic:
            lines = carry(changes, traffic)
        assert received.read_bytes() == sent.read_bytes()
        assert sum(line["delivered_bits"] for line in lines) == 8 * size
        assert sorted(path.name for path in tmp_path.iterdir()) == ["received", "sent"]
        return lines

    return send


@pytest.mark.parametrize(("changes", "size", "least_bps"), [(LINK, 900_000, 5e6), (RELAY, 500_000, 2e6)])
def test_a_file_crosses_while_probes_keep_the_surface_focused(send, changes, size, least_bps):
    lines = send(changes, size)
    assert rate_bps(lines) > least_bps
    probed = [line for line in lines if line["sounding"] == "probes" and line["status"] == "ok"]
    assert len(probed) > 0.7 * len(lines)
    assert {line["snr_origin"] for line in probed} == {"measured"}
    assert {line["sum_bits_baseline"] for line in probed} == {None}
    losses = [line["truth"]["perfect_csi"] - line["truth"]["applied"] for line in probed]
    assert np.median(losses) * 3.0103 / 48 < 1
    # The time that is counted reaches from before the first cycle to the arrival, which the last cycle follows.
    assert lines[-2]["time_s"] < total(lines, "elapsed_s") < lines[-1]["time_s"] + 0.2


def test_tracking_beats_a_frozen_pattern_on_a_quick_channel():
    quick = LINK | {"scene.coherence_ms": 100}
    tracking = rate_bps(carry(quick, RandomTraffic(0), seconds=1.5))
    frozen = rate_bps(carry(quick | {"loop.period_ms": 86_400_000}, RandomTraffic(0), seconds=1.5))
    assert tracking > max(1.3 * frozen, 3.5e6)


def test_a_slow_host_gets_longer_frames_and_keeps_up(monkeypatch):
    clocks, start, feed = [], SimClock.__init__, FrameReceiver.feed

    def slow_feed(*arguments):
        frames = feed(*arguments)
        clocks[-1].sleep(4.5e-3 * len(frames))  # longer than the usual frame lasts
        return frames

    monkeypatch.setattr(SimClock, "__init__", lambda clock, *given: clocks.append(clock) or start(clock, *given))
    monkeypatch.setattr(FrameReceiver, "feed", slow_feed)
    lines = carry(LINK, RandomTraffic(0), seconds=1.2)
    assert total(lines, "elapsed_s") / total(lines, "frames") > 5e-3
    assert rate_bps(lines) > 3e6
    assert not total(lines, "overflows")


def test_the_end_of_a_run_is_no_loss():
    lines = carry(RELAY, RandomTraffic(0), seed=0, seconds=0.3)
    assert (total(lines, "frames_lost"), total(lines, "retransmitted_bits")) == (0, 0)


@pytest.mark.parametrize("size", [0, 1])
def test_the_smallest_files(send, size):
    assert len(send(LINK, size)) <= 2


def test_a_file_of_zeros_is_as_good_as_any(send):
    assert total(send(LINK, 100_000, bytes(100_000)), "frames_lost") <= 2


@pytest.mark.parametrize(
    ("faults", "counted"),
    [({"faults.burst_duty": 0.3}, "frames_lost"), ({"faults.usb_stalls_per_s": 4}, "underflows")],
    ids=["bursts", "stalls"],
)
def test_what_is_lost_is_sent_again(send, faults, counted):
    lines = send(LINK | faults, 200_000)
    assert total(lines, counted) > 0
    assert total(lines, "retransmitted_bits") > 0


def test_a_radio_that_is_away_for_three_seconds(send):
    lines = send(LINK | {"faults.radio_outages": [["destination", 0.7, 3]]}, 500_000)
    assert sum("device-failed" in line["causes"] for line in lines) > 10
    assert total(lines, "elapsed_s") > 3


def test_a_board_that_reboots(send, monkeypatch):
    probe, calls = RislinkTwin._probe, iter(range(1000))

    def probe_or_reboot(twin, *arguments):
        if next(calls) == 2:
            twin.reboot()
        return probe(twin, *arguments)

    monkeypatch.setattr(RislinkTwin, "_probe", probe_or_reboot)
    assert total(send(LINK, 250_000), "elapsed_s") > RislinkTwin.boot_s


def test_older_firmware_is_sounded_between_the_data(send, monkeypatch):
    monkeypatch.setattr(RislinkTwin, "has_probes", False)
    lines = send(LINK, 400_000)
    assert {line["sounding"] for line in lines} == {"sweep"}
    assert rate_bps(lines) > 3e6


@pytest.mark.parametrize(
    "changes",
    [
        RELAY | {"solver.case": 2},
        RELAY | {"solver.relay": "amplify", "solver.power": "optimal"},
        LINK | {"surface.board": "text", "surface.rows": 2, "surface.columns": 4, "scene.coherence_ms": 1e5},
    ],
    ids=["case-2", "amplify", "stock-board"],
)
def test_other_relays_and_boards(send, changes):
    assert total(send(changes, 40_000), "frames") > 5


@pytest.mark.parametrize("changes", [{}, LINK | {"radios.source.stream_limit_hz": 0}], ids=["too-quick", "only-loops"])
def test_radios_that_cannot_stream_carry_bursts(send, changes):
    assert {line["data"]["mode"] for line in send(changes, 20_000)} == {"bursts"}


def test_a_dead_link_is_named_and_leaves_the_old_file(tmp_path, monkeypatch):
    monkeypatch.setattr(ends, "DEAD_S", 0.5)
    (sent := tmp_path / "sent").write_bytes(b"new")
    (received := tmp_path / "received").write_bytes(b"old")
    with pytest.raises(OSError, match="the link is dead"), open_traffic(sent, received, None, None, None) as traffic:
        carry(LINK | {"radios.source.tx_gain_db": -80}, traffic)
    assert received.read_bytes() == b"old"
    assert len(list(tmp_path.iterdir())) == 2


def free_address():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()


def test_datagrams_come_out_whole_and_in_order_under_bursts():
    rng, inlet = np.random.default_rng(0), free_address()
    sent = [rng.bytes(size) for size in (0, 1, 20_000, *rng.integers(1400, size=40))]
    with closing(socket.socket(type=socket.SOCK_DGRAM)) as user:
        user.bind(("127.0.0.1", 0))
        user.settimeout(10)
        with open_traffic(None, None, f"127.0.0.1:{inlet[1]}", f":{user.getsockname()[1]}", None) as traffic:
            for datagram in sent:
                user.sendto(datagram, inlet)
            lines = carry(LINK | {"faults.burst_duty": 0.1}, traffic, seconds=0.7)
        assert [user.recv(2**16) for _ in sent] == sent
    assert total(lines, "datagrams") == len(sent)
    assert sum(line["delivered_bits"] for line in lines) == 8 * sum(map(len, sent))


def test_too_many_datagrams_are_dropped_and_counted(monkeypatch):
    monkeypatch.setattr(datagrams, "QUEUE_BYTES", 10_100)
    inlet, counts = free_address(), Counts()
    with (
        closing(socket.socket(type=socket.SOCK_DGRAM)) as user,
        open_traffic(None, None, f":{inlet[1]}", f":{free_address()[1]}", None) as traffic,
    ):
        for _ in range(25):
            user.sendto(bytes(1000), inlet)
        for _ in range(1000):
            traffic.deliver(b"", 0.0, counts)
            if counts.datagrams_dropped < 15:
                time.sleep(0.01)
        traffic.deliver(traffic.take(10**6), 0.0, counts)
    assert (counts.datagrams, counts.datagrams_dropped) == (10, 15)
    assert "udp-in" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("sent", None, None, None, None), "go together"),
        (("sent", "out", None, None, 0), "one thing"),
        (("absent", "out", None, None, None), "absent is missing"),
        (("sent", "sent", None, None, None), "another name"),
        (("sent", "no/folder", None, None, None), "cannot write"),
        ((None, None, "5000", "port", None), "HOST:PORT"),
        ((None, None, ":5000", "127.0.0.1:5000", None), "two ports"),
    ],
)
def test_flags_that_cannot_work_are_refused(tmp_path, arguments, message):
    (tmp_path / "sent").write_bytes(b"x")
    files = [name and tmp_path / name for name in arguments[:2]]
    with pytest.raises(InputError, match=message), open_traffic(*files, *arguments[2:]):
        pass
