"""The driver through the vendors' own SoapySDR modules. Beneath each lies a stand-in for its library, with no USB."""

import ctypes
import subprocess
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from testbed.bench.radio_settings import RadioSettings
from testbed.bench.sections import WaveformSettings
from testbed.devices.radios.radio import WrongRadio
from testbed.devices.radios.soapy import SoapyRadio
from tests.testbed.devices.radios.streaming import until
from tests.testbed.emulated import need_soapy

UNPACKED = Path.home() / ".cache/ris-testbed/soapy-modules/usr"
FILES = {"hackrf": ("libHackRFSupport.so", "libhackrf.so.0"), "bladerf": ("libbladeRFSupport.so", "libbladeRF.so.2")}
SERIALS = {"hackrf": "5678ef01", "bladerf": "1234abcd"}  # the end of the one's, and the start of the other's
RATE_HZ = 4e6
STEADY = np.full(64, 0.5, complex)


class Vendor:
    def __init__(self, name, folder):
        need_soapy()
        self.name, (module, library) = name, FILES[name]
        if not (modules := list(UNPACKED.rglob(module))):
            pytest.skip("needs the vendors' modules: run .ci/unpack-soapy-modules")
        self.module = modules[0]
        symbols = subprocess.check_output(["nm", "-Du", self.module], text=True).split()
        rest = [f"__attribute__((weak)) int {s}() {{ return -8; }}" for s in symbols if s.startswith(f"{name}_")]
        (folder / "unsupported.c").write_text("\n".join(rest))
        sources = [Path(__file__).parent / "vendors" / f"{name}.cpp", "-xc", folder / "unsupported.c"]
        flags = ["-O1", "-shared", "-fPIC", "-pthread", f"-I{UNPACKED}/include", f"-Wl,-soname,{library}"]
        subprocess.run(["c++", *flags, *sources, "-o", folder / library], check=True)
        self.library = ctypes.CDLL(folder / library)
        self.library.now_sample.restype = ctypes.c_int64
        assert ctypes.CDLL(library)._handle == self.library._handle  # so the module cannot get the real one

    def __getitem__(self, variable):
        return ctypes.c_int.in_dll(self.library, variable).value

    def radio(self, role, **keys):
        uri = f"soapy:driver={self.name},serial={SERIALS[self.name]},module={self.module}"
        return closing(SoapyRadio(RadioSettings(uri=uri, **keys), WaveformSettings(sample_rate_hz=RATE_HZ), role))

    def codes(self, samples):
        return np.rint(samples * (127 * 127 / 128 if self.name == "hackrf" else 127))


@pytest.fixture(scope="session")
def hackrf(tmp_path_factory):
    return Vendor("hackrf", tmp_path_factory.mktemp("hackrf"))


@pytest.fixture(scope="session")
def bladerf(tmp_path_factory):
    return Vendor("bladerf", tmp_path_factory.mktemp("bladerf"))


@pytest.fixture(params=FILES)
def vendor(request):
    return request.getfixturevalue(request.param)


@pytest.mark.slow
def test_every_capture_is_fresh_and_whole(vendor):
    rng, judged = np.random.default_rng(0), 0
    with vendor.radio("destination") as radio:
        for count in [20_000, 1, 131_072, *rng.integers(1, 40_000, 17)]:
            time.sleep(rng.uniform(0, 0.04))
            before = vendor.library.now_sample()
            codes = vendor.codes(radio.capture(count)())
            after = vendor.library.now_sample()
            assert len(codes) == count and np.all(np.diff(codes.real) % 101 == 1)
            possible = np.arange(before, after - count)
            assert np.any((possible % 101 == codes[0].real) & (possible // 4096 % 101 == codes[0].imag))
            judged += len(possible) < 50 * 4096
    assert judged >= 5  # the samples' code repeats, so it proves nothing of a capture that took very long


def test_a_stream_has_no_gap_that_it_does_not_count(vendor):
    with vendor.radio("destination") as radio:
        radio.capture(100)()
        time.sleep(0.05)
        incoming, parts = radio.start_listening(4096), []
        until(lambda: parts.append(incoming.read()) or sum(map(len, parts)) > 1_000_000)
        gaps = np.count_nonzero(np.diff(vendor.codes(np.concatenate(parts)).real) % 101 != 1)
        assert gaps <= incoming.overflows() < 10


def test_a_hackrf_is_on_the_air_when_transmit_returns_and_off_it_when_mute_does(hackrf):
    with hackrf.radio("source") as radio:
        for level in (0.5, -0.25, 0.5):
            before = radio.interruptions()
            radio.transmit(np.full(64, level, complex))
            assert hackrf["on_air"] == int(127 * level) or radio.interruptions() > before
            radio.mute()
            assert (hackrf["on_air"], hackrf["tx_vga_db"], hackrf["amplifier"]) == (0, 0, 0)
        assert radio.interruptions() < 3  # the zeros at each start are no underflow, though a busy computer has some


def test_a_hackrfs_receive_gain_is_the_one_that_is_read_back(hackrf):
    def true_db():
        return hackrf["lna_db"] + hackrf["vga_db"] + 14 * hackrf["amplifier"]

    with hackrf.radio("relay") as radio:
        for gain_db in range(117):
            assert radio.set_rx_gain(gain_db) == true_db() == pytest.approx(gain_db, abs=1)
        for gain_db in (60, 20):
            radio.transmit(STEADY)
            radio.set_rx_gain(gain_db)
            assert hackrf["tx_vga_db"] + 14 * hackrf["amplifier"] == 61 - 20
            radio.mute()
            radio.capture(100)()
            assert true_db() == gain_db


def test_a_hackrf_streams_only_if_it_is_told_to_and_never_as_a_relay(hackrf):
    for role, limit_hz, expected_hz in (("source", None, 0), ("source", 20e6, 20e6), ("relay", 20e6, 0)):
        with hackrf.radio(role, stream_limit_hz=limit_hz) as radio:
            assert radio.stream_limit_hz() == expected_hz


def test_a_bladerf_sends_20_db_under_its_top_unless_told_otherwise(bladerf):
    for keys, gain_db in (({}, 46), ({"tx_gain_db": -10}, -10)):
        with bladerf.radio("source", **keys) as radio:
            radio.transmit(STEADY)
            assert bladerf["tx_gain_db"] == gain_db
        assert bladerf["tx_gain_db"] == -24


def test_a_radio_whose_serial_number_only_contains_the_one_asked_for_is_refused(bladerf):
    with pytest.raises(WrongRadio, match="1234abcd5678ef01, not abcd5678"):
        bladerf.radio("source", serial="abcd5678")
