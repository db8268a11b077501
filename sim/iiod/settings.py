"""A Pluto's attributes: their values at power-on, what they accept, and how they read back."""

import errno
import os
import re
from dataclasses import dataclass
from typing import NamedTuple

PHY, ADC, DAC = "ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc"
TDD = "iio-axi-tdd-0"
STOCK_BANDWIDTH_HZ = 20_000_000
STOCK_LO_HZ = (325_000_000, 3_800_000_000)
AD9364_LO_HZ = (70_000_000, 6_000_000_000)
MIN_RATE_HZ = 25_000_000 // 12  # with no FIR to decimate


@dataclass(frozen=True)
class Variant:
    """How one Pluto, or one of its relatives, differs from another."""

    ad9364: bool = False
    """Set to tune 70 to 6000 MHz, with wider filters."""
    old_firmware: bool = False
    """Version 0.29: it lists the transmit gain as an attenuation in thousandths of a dB, and has no TDD engine."""
    two_channels: bool = False
    """In 2r2t mode, as a Pluto+ or an ANTSDR. The second transmitter has settings but no place in the room."""
    fpga_filters: bool = True


class Key(NamedTuple):
    device: str
    place: str
    """As on the wire: "INPUT voltage0", "OUTPUT altvoltage1", "DEBUG", or "" for the device itself."""
    name: str


class Range(NamedTuple):
    low: float
    step: float
    high: float


RX_GAIN, TX_GAIN = (Key(PHY, f"{way} voltage0", "hardwaregain") for way in ("INPUT", "OUTPUT"))
RX_LO, TX_LO = (Key(PHY, f"OUTPUT altvoltage{index}", "frequency") for index in (0, 1))
RATE, TX_RATE = (Key(PHY, f"{way} voltage0", "sampling_frequency") for way in ("INPUT", "OUTPUT"))
ADC_RATE, DAC_RATE = Key(ADC, RATE.place, RATE.name), Key(DAC, TX_RATE.place, RATE.name)
GAIN_MODE = RX_GAIN._replace(name="gain_control_mode")
TX_POWERDOWN = TX_LO._replace(name="powerdown")
FIR_ON, FIR = Key(PHY, "INPUT out", "voltage_filter_fir_en"), Key(PHY, "", "filter_fir_config")
PATH_RATES = Key(PHY, "", "tx_path_rates")
LOOPBACK = Key(PHY, "DEBUG", "loopback")
BIST_TONE, BIST_PRBS = Key(PHY, "DEBUG", "bist_tone"), Key(PHY, "DEBUG", "bist_prbs")
INJECTED_AT_RECEIVER = 2  # the mode of a self-test that replaces what is received
ENSM_MODE, CALIB_MODE = Key(PHY, "", "ensm_mode"), Key(PHY, "", "calib_mode")
TX2_GAIN = TX_GAIN._replace(place="OUTPUT voltage1")
TDD_ENABLE = Key(TDD, "", "enable")
RX_GATE_POLARITY = Key(TDD, "OUTPUT channel1", "polarity")
TRACKING = [RX_GAIN._replace(name=f"{loop}_tracking_en") for loop in ("quadrature", "rf_dc_offset", "bb_dc_offset")]

REGISTERS = [Key(device, "DEBUG", "direct_reg_access") for device in (ADC, DAC)]

_SWITCH = Range(0, 1, 1)
_NUMBERS: dict[Key, tuple[float, Range | None]] = {  # at power-on, and the range unless it depends on the rest
    RX_GAIN: (71, None),
    TX_GAIN: (-10, Range(-89.75, 0.25, 0)),
    TX2_GAIN: (-10, Range(-89.75, 0.25, 0)),
    RX_LO: (2_400_000_000, None),
    TX_LO: (2_450_000_000, None),
    RATE: (30_720_000, None),
    RX_GAIN._replace(name="rf_bandwidth"): (18_000_000, Range(200_000, 1, 56_000_000)),
    TX_GAIN._replace(name="rf_bandwidth"): (18_000_000, Range(200_000, 1, 40_000_000)),
    RX_LO._replace(name="powerdown"): (0, _SWITCH),
    TX_POWERDOWN: (0, _SWITCH),
    FIR_ON: (0, _SWITCH),
    LOOPBACK: (0, Range(0, 1, 2)),
    BIST_TONE: (0, Range(0, 1, 2)),
    BIST_PRBS: (0, Range(0, 1, 2)),
    TDD_ENABLE: (0, _SWITCH),
    **{Key(TDD, f"OUTPUT channel{index}", "enable"): (0, _SWITCH) for index in range(3)},
    **{Key(TDD, f"OUTPUT channel{index}", "polarity"): (int(index == 1), _SWITCH) for index in range(3)},
    **dict.fromkeys(TRACKING, (1, _SWITCH)),
    **{Key(DAC, f"OUTPUT altvoltage{tone}", "raw"): (1, _SWITCH) for tone in range(4)},
    **{Key(DAC, f"OUTPUT altvoltage{tone}", "scale"): (0, Range(0, 2**-14, 1)) for tone in range(4)},
}
_WORDS = {
    GAIN_MODE: ("slow_attack", "manual", "fast_attack", "hybrid"),
    ENSM_MODE: ("fdd", "sleep", "wait", "alert"),
    CALIB_MODE: ("auto", "manual", "manual_tx_quad", "tx_quad", "rf_dc_offs"),
}
_LISTED = ("hardwaregain", "frequency", "sampling_frequency", "rf_bandwidth", "gain_control_mode", "ensm_mode")
_WRITABLE = [*_NUMBERS, *_WORDS, TX_RATE, ADC_RATE, DAC_RATE, FIR]


def keys_of(variant: Variant) -> set[Key]:
    absent = {*([] if variant.two_channels else [TX2_GAIN]), *([] if variant.fpga_filters else [ADC_RATE, DAC_RATE])}
    found = [key for key in _WRITABLE if key not in absent and not (key.device == TDD and variant.old_firmware)]
    return {
        *found,
        *REGISTERS,
        PATH_RATES,
        *(key._replace(name=f"{key.name}_available") for key in found if key.name in _LISTED),
    }


def refusal(code: int = errno.EINVAL) -> OSError:
    return OSError(code, os.strerror(code))


class Settings:
    """They outlive every client. `read` and `write` raise OSError as the kernel's driver does."""

    def __init__(self, variant: Variant) -> None:
        self.numbers = {key: value for key, (value, _) in _NUMBERS.items()}
        self.words = {key: choices[0] for key, choices in _WORDS.items()}
        self.dividers = {ADC_RATE: 1, DAC_RATE: 1}
        """Of the FPGA's own filters: 1 or 8."""
        self.dc_calibrated_hz = self.numbers[RX_LO]
        """The carrier at which the RF DC calibration last ran: at boot, or on request."""
        self.rx_gate_is_open = True
        """A capture starts only while the TDD engine's channel 1 is high. No trigger ever comes to move it."""
        self._variant, self._keys = variant, keys_of(variant)
        self._lo_range_hz = AD9364_LO_HZ if variant.ad9364 else STOCK_LO_HZ
        self._fir_taps, self._fir_factor = 0, 1

    def range(self, key: Key) -> Range:
        if key == RX_GAIN:
            lo_hz = self.numbers[RX_LO]
            return Range(-1, 1, 73) if lo_hz <= 1.3e9 else Range(-3, 1, 71) if lo_hz <= 4e9 else Range(-10, 1, 62)
        if key == RATE:
            return Range(MIN_RATE_HZ // (self._fir_factor if self.numbers[FIR_ON] else 1), 1, 61_440_000)
        return _NUMBERS[key][1] or Range(self._lo_range_hz[0], 1, self._lo_range_hz[1])

    def read(self, key: Key) -> str:
        if key not in self._keys:
            raise refusal(errno.ENOENT)
        rate_hz = int(self.numbers[RATE]) - 1  # the synthesisers miss by a little
        if key.name.endswith("_available"):
            return self._available(key._replace(name=key.name.removesuffix("_available")), rate_hz)
        if key in self.words:
            return self.words[key]
        if key.name == RATE.name:
            return str(rate_hz // self.dividers.get(key, 1))
        if key == FIR:
            return f"FIR Rx: {self._fir_taps},{self._fir_factor} Tx: {self._fir_taps},{self._fir_factor}"
        if key == PATH_RATES:
            factors = {"BBPLL": 32, "DAC": 4, "T2": 4, "T1": 2, "TF": 1, "TXSAMP": 1}
            return " ".join(f"{name}:{rate_hz * factor}" for name, factor in factors.items())
        value = self.numbers[key]
        if key.name == "hardwaregain":
            return f"{value:.6f} dB"
        return f"{value - 2 * (key in (RX_LO, TX_LO)):.12g}"

    def write(self, key: Key, text: str) -> None:
        if key not in self._keys or key not in _WRITABLE:
            raise refusal(errno.EACCES if key in self._keys else errno.ENOENT)
        if self.words[ENSM_MODE] == "sleep" and key.device == PHY and key != ENSM_MODE and key.place != "DEBUG":
            raise refusal()
        if key == FIR:
            self._load_fir(text)
        elif key in self.words:
            self._set_word(key, text)
        elif key == BIST_TONE:
            if not re.fullmatch(r"\d+ \d+ \d+ \d+", text):  # mode, frequency, level, mask
                raise refusal()
            self._set_number(key, float(text.split()[0]))
        elif not re.fullmatch(r"-?\d+(\.\d*)?" if key.name in ("hardwaregain", "scale", RATE.name) else r"\d+", text):
            raise refusal()
        elif key in self.dividers:
            choices = self.read(key._replace(name=f"{key.name}_available")).split()
            if text not in choices:
                raise refusal()
            self.dividers[key] = (1, 8)[choices.index(text)]
        else:
            self._set_number(RATE if key == TX_RATE else key, float(text))

    def _set_word(self, key: Key, word: str) -> None:
        if word not in _WORDS[key]:
            raise refusal()
        if word == "rf_dc_offs":
            self.dc_calibrated_hz = self.numbers[RX_LO]
        elif word != "tx_quad":  # these two run a calibration, and leave the mode as it was
            self.words[key] = word

    def _set_number(self, key: Key, value: float) -> None:
        low, step, high = self.range(key)
        if key.name == "rf_bandwidth":  # never refused, whatever the listed range says
            high = self.range(RX_GAIN._replace(name=key.name)).high if self._variant.ad9364 else STOCK_BANDWIDTH_HZ
            value = min(max(value, low), high)
        if not low <= value <= high or (key == RX_GAIN and self.words[GAIN_MODE] != "manual"):
            raise refusal()
        if key == FIR_ON and (not self._fir_taps if value else self.numbers[RATE] < MIN_RATE_HZ):
            raise refusal()
        self.numbers[key] = int(value / step) * step
        if self.numbers[TDD_ENABLE]:  # only then does the FPGA take in its polarities
            self.rx_gate_is_open = bool(self.numbers[RX_GATE_POLARITY])
        low, _, high = self.range(RX_GAIN)  # another band has another gain table
        self.numbers[RX_GAIN] = min(max(self.numbers[RX_GAIN], low), high)

    def _load_fir(self, text: str) -> None:
        factor = re.search(r"^RX \d GAIN -?\d+ DEC ([124])\s*$", text, re.MULTILINE)
        taps = len(re.findall(r"^-?\d+(?:, ?-?\d+)?\s*$", text, re.MULTILINE))
        if not factor or taps % 16 or not 0 < taps <= 128:
            raise refusal()
        self._fir_taps, self._fir_factor = taps, int(factor[1])

    def _available(self, key: Key, rate_hz: int) -> str:
        if key in self.words:
            return " ".join(_WORDS[key])
        if key in self.dividers:
            return f"{rate_hz} {rate_hz // 8} "
        if key in (TX_GAIN, TX2_GAIN) and self._variant.old_firmware:
            return "[0 250 89750]"
        return "[{:.12g} {:.12g} {:.12g}]".format(*self.range(RATE if key == TX_RATE else key))
