"""The virtual Pluto, as unmodified pyadi-iio, iio_info and a bare socket find it."""

import errno
import shutil
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from testbed.devices.emulate import bench_to_emulate, emulate
from tests.testbed.emulated import need_libiio

TONE = 2**13 * np.exp(2j * np.pi * np.arange(64) / 8)


@pytest.fixture
def lab():
    with emulate(bench_to_emulate().changed({"faults.radio_call_ms": 0.0})) as emulation:
        yield emulation


@pytest.fixture
def connect(lab):
    adi, opened = need_libiio(), []

    def tuned(role):
        sdr = adi.Pluto(uri=lab.servers[role].uri)
        opened.append(sdr)
        sdr.sample_rate, sdr.rx_lo, sdr.tx_lo = 4_000_000, 2_400_000_000, 2_400_000_000
        sdr.gain_control_mode_chan0, sdr.rx_hardwaregain_chan0, sdr.tx_cyclic_buffer = "manual", 40, True
        return sdr

    yield tuned
    for sdr in opened:
        sdr.tx_destroy_buffer()
        sdr.rx_destroy_buffer()


def is_loud(sdr):
    spectrum = np.abs(np.fft.fft(sdr.rx()[-512:])) ** 2
    return spectrum[32:128].max() > 100 * np.median(spectrum)


def talk(server, request):
    with socket.create_connection(("127.0.0.1", int(server.uri.rpartition(":")[2])), timeout=60) as client:
        client.sendall(request)
        client.shutdown(socket.SHUT_WR)
        with client.makefile("rb") as replies:
            return replies.read()


def test_iio_info_lists_it_without_complaint(lab):
    if not shutil.which("iio_info"):
        pytest.skip("needs libiio-utils")
    done = subprocess.run(["iio_info", "-u", lab.servers["relay"].uri], capture_output=True, text=True, check=True)
    assert done.stderr == ""
    assert "ERROR" not in done.stdout
    for text in ("virtual-relay", "ad9361-phy", "cf-ad9361-lpc", "le:S12/16>>0", "[325000000 1 3800000000]"):
        assert text in done.stdout


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("rx_lo", 310_000_000),
        ("tx_lo", 5_500_000_000),
        ("sample_rate", 62_000_000),
        ("tx_hardwaregain_chan0", 1),
        ("tx_hardwaregain_chan0", -90),
        ("rx_hardwaregain_chan0", 72),
        ("gain_control_mode_chan0", "auto"),
    ],
)
def test_it_refuses_what_a_pluto_refuses(connect, name, value):
    sdr = connect("source")
    before = getattr(sdr, name)
    with pytest.raises(OSError, match="Invalid argument"):
        setattr(sdr, name, value)
    assert getattr(sdr, name) == before


def test_rates_below_the_converters_own_need_the_fir(lab):
    request = b"WRITE iio:device0 INPUT voltage0 sampling_frequency 8\r\n1000000\0"
    assert talk(lab.servers["source"], request) == b"-22\n"


@pytest.mark.parametrize(("blocks", "stale"), [(None, 3), (2, 1), (1, 0)])
def test_the_kernels_queue_holds_stale_captures(connect, blocks, stale):
    source, relay = connect("source"), connect("relay")
    if blocks:
        relay._rxadc.set_kernel_buffers_count(blocks)
    assert not is_loud(relay)
    time.sleep(0.01)  # the queue fills
    source.tx(TONE)
    assert [is_loud(relay) for _ in range(5)] == [False] * stale + [True] * (5 - stale)


def test_a_bandwidth_that_it_lists_but_cannot_keep_is_clamped_in_silence(connect):
    sdr = connect("source")
    sdr.rx_rf_bandwidth, sdr.tx_rf_bandwidth = 56_000_000, 41_000_000
    assert (sdr.rx_rf_bandwidth, sdr.tx_rf_bandwidth) == (20_000_000, 20_000_000)


def test_the_dc_offset_is_large_until_it_is_calibrated_at_the_carrier(connect):
    sdr = connect("relay")
    sdr.rx_lo, sdr.rx_hardwaregain_chan0 = 3_500_000_000, 71
    assert abs(sdr.rx().mean()) > 0.6 * 2048
    sdr._ctrl.attrs["calib_mode"].value = "rf_dc_offs"
    assert abs(sdr.rx().mean()) < 0.1 * 2048


def test_only_a_cyclic_buffer_makes_it_busy(connect):
    first, second = connect("source"), connect("source")
    first.rx()
    first.tx(TONE)
    second._rxadc.set_kernel_buffers_count(1)
    second.rx()
    with pytest.raises(OSError, match=f"Errno {errno.EBUSY}"):
        second.tx(TONE)
    first.tx_destroy_buffer()
    second.tx(TONE)


def test_automatic_gain_moves_between_captures(connect):
    relay = connect("relay")
    relay.gain_control_mode_chan0 = "slow_attack"
    relay.rx()
    assert relay.rx_hardwaregain_chan0 > 60


def test_it_goes_on_transmitting_after_its_client_dies(lab, connect):
    relay, server = connect("relay"), lab.servers["source"]
    connect("source")
    script = (
        f"import adi, numpy, os; sdr = adi.Pluto(uri={server.uri!r}); sdr.tx_cyclic_buffer = True;"
        "sdr.tx(2**13 * numpy.exp(2j * numpy.pi * numpy.arange(64) / 8)); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    assert is_loud(relay)
    assert not server.pluto.silent


WORDS = "READ WRITE OPEN CLOSE SET READBUF WRITEBUF TIMEOUT BUFFERS_COUNT CYCLIC INPUT OUTPUT voltage0 hardwaregain"
WORDS += " iio:device0 iio:device2 iio:device3 00000003 0 2 8 -1 99999999999 nan ²"


@settings(derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.lists(st.sampled_from(WORDS.split()), max_size=6), max_size=4))
def test_nonsense_never_stops_the_server(lab, lines):
    start = b"OPEN iio:device3 2 00000003\r\nOPEN iio:device2 2 00000003\r\n"
    talk(lab.servers["relay"], start + "".join(" ".join(line) + "\r\n" for line in lines).encode("latin-1"))
    assert talk(lab.servers["relay"], b"ZPRINT\r\nVERSION\r\n") == b"-22\n0.24.virtual\n"
