"""A virtual two-port network analyser, in the dialect of a Keysight PNA or ENA, or of a Rohde & Schwarz ZNB."""

import numpy as np

from sim.scpi.parser import Refusal, short_form
from sim.scpi.sweeping import Channel, SweepingInstrument

MODELS = {
    "keysight": "Keysight Technologies,N5222B",
    "keysight-ena": "Agilent Technologies,E5071C",
    "rohde-schwarz": "Rohde-Schwarz,ZNB20-2Port",
}
RANGE_HZ = (10e6, 67e9)
NOISE_DBM_HZ = -135.0
POINT_S = 20e-6  # settling, on top of the IF filter's time
MISMATCH = 0.2  # an antenna's S11


class NetworkAnalyser(SweepingInstrument):
    """It starts with its output on, shows S11, and sends text. It knows only its own dialect."""

    def __init__(self, channel: Channel, dialect: str, serial: str, rng: np.random.Generator) -> None:
        super().__init__(f"{MODELS[dialect]},{serial},1.0", channel, rng)
        self._selected = "Trc1"
        self._parameters, self._format = {self._selected: "S11"}, "ASC,0"
        for header, first in zip(("FREQ:STAR", "FREQ:STOP"), RANGE_HZ, strict=True):
            self.add_number(header, first, *RANGE_HZ, quietly=True)
        self.add_number("SWE:POIN", 201, 1, 20_001)
        self.add_number("BWID", 100e3, 1, 15e6, quietly=True)
        self.add_number("POW", 0, -90, 13)
        self.add_choice("SWE:TYPE", "LIN")
        self.add_choice("OUTP", "1", "0")
        self.add_choice("AVER", "1", "0")
        self.add_choice("FORM:BORD", "NORM", "SWAP")
        self.handlers |= {
            "FREQ:CENT?": lambda _: f"{(self.value('FREQ:STAR') + self.value('FREQ:STOP')) / 2:.14g}",
            "SWE:TIME?": lambda _: f"{self.points_s()[-1]:g}",
            **dict.fromkeys(("FORM", "FORM:DATA"), self._set_format),
            "FORM?": lambda _: self._format,
        }
        {"keysight": self._speak_pna, "keysight-ena": self._speak_ena, "rohde-schwarz": self._speak_znb}[dialect]()

    @property
    def silent(self) -> bool:
        return not self.value("OUTP")

    def points_s(self) -> np.ndarray:
        return np.arange(1, round(self.value("SWE:POIN")) + 1) * (1 / self.value("BWID") + POINT_S)

    def averages(self) -> bool:
        return bool(self.value("AVER"))

    def measure(self, first: int, times_s: np.ndarray) -> np.ndarray:
        """With the output off it divides noise by noise."""
        count, band_hz = (
            len(times_s),
            np.linspace(self.value("FREQ:STAR"), self.value("FREQ:STOP"), len(self.points_s())),
        )
        if self.silent:
            return self.noise(count) / self.noise(count)
        through = self._parameters[self._selected] in ("S21", "S12")
        true = self.channel.s21(band_hz[first : first + count], times_s) if through else MISMATCH
        floor = 10 ** ((NOISE_DBM_HZ - self.value("POW")) / 20) * self.value("BWID") ** 0.5
        return true * self.gain(count) + floor * self.noise(count)

    def _speak_pna(self) -> None:
        self.add_choice("AVER:MODE", "SWE", "POIN")
        self.handlers |= {
            "SWE:MODE": self._set_sweep_mode,
            "SWE:MODE?": lambda _: "CONT" if self.value("INIT:CONT") else "HOLD",
            "CALC:PAR:MNUM": lambda _: self._select(next(iter(self._parameters))),
            "CALC:PAR:MOD:EXT": lambda parameter: self._define(f"{self._selected},{parameter}"),
            "CALC:PAR:EXT": self._define,
            "CALC:PAR:SEL": self._select,
            "CALC:PAR:SEL?": lambda _: f'"{self._selected}"',
            "CALC:DATA?": self._data,
            "SYST:ACT:CHAN?": lambda _: "1",
            "SYST:CAP:HARD:PORT:COUN?": lambda _: "2",
        }

    def _speak_ena(self) -> None:
        self.handlers |= {
            "CALC:PAR:DEF": lambda parameter: self._define(f"{self._selected},{parameter}"),
            "CALC:PAR:SEL": lambda _: None,
            "TRIG:SING": lambda _: self._trigger_by_bus(),
            "CALC:DATA:SDAT?": lambda _: self._data("SDAT"),
        }

    def _speak_znb(self) -> None:
        self.add_number("SWE:COUN", 1, 1, 1)
        self.handlers |= {
            "CALC:PAR:SDEF": self._define,
            "CALC:PAR:SEL": self._select,
            "CALC:PAR:SEL?": lambda _: f"'{self._selected}'",
            "CALC:DATA?": self._data,
            "INST:NSEL?": lambda _: "1",
        }

    def _set_sweep_mode(self, mode: str) -> None:
        if short_form(mode) not in ("HOLD", "CONT", "SING"):
            raise Refusal('-224,"Illegal parameter value"')
        self.values["INIT:CONT"] = str(int(short_form(mode) == "CONT"))
        if short_form(mode) == "SING":
            self.initiate()

    def _trigger_by_bus(self) -> None:
        if self.values["TRIG:SOUR"] != "BUS":
            raise Refusal('-211,"Trigger ignored"')
        self.trigger()

    def _define(self, argument: str) -> None:
        name, _, parameter = (part.strip("'\" ") for part in argument.partition(","))
        if parameter not in ("S11", "S12", "S21", "S22"):
            raise Refusal('-224,"Illegal parameter value"')
        self._parameters[name] = parameter

    def _select(self, argument: str) -> None:
        if (name := argument.partition(",")[0].strip("'\" ")) not in self._parameters:
            raise Refusal('-224,"Illegal parameter value"')
        self._selected = name

    def _set_format(self, argument: str) -> None:
        known = {"ASC": "ASC,0", "ASCII": "ASC,0", "REAL": "REAL,64"}
        if (wanted := known.get(argument.upper(), argument.upper())) not in ("ASC,0", "REAL,32", "REAL,64"):
            raise Refusal('-224,"Illegal parameter value"')
        self._format = wanted

    def _data(self, argument: str) -> str | bytes:
        if not argument.upper().startswith("SDAT"):
            raise Refusal('-224,"Illegal parameter value"')
        parts = self.trace().view(float)
        if self._format == "ASC,0":
            return ",".join(f"{part:+.11E}" for part in parts)
        order = "<" if self.values["FORM:BORD"] == "SWAP" else ">"
        block = parts.astype(f"{order}f{int(self._format[-2:]) // 8}").tobytes()
        header = f"#{len(str(len(block)))}{len(block)}".encode()
        return header + (block[: len(block) // 2] if self.strikes("short-block") else block)
