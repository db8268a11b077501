"""The SCPI of each kind of instrument. No table has met a real instrument.

The analysers' commands follow the drivers of scikit-rf, QCoDeS and PyMeasure. Every setup turns averaging across
sweeps off, since it would mix one pattern into the next, and none resets the instrument or touches its calibration.
"""

import re
from typing import Any

from controller import InputError
from testbed.bench.instrument_settings import Commands, InstrumentSettings

GENERATOR = "signal-generator"
_COMMON = {"error": "SYST:ERR?", "extra": ()}
_OUTPUT = {"output_on": "OUTP ON", "output_off": "OUTP OFF"}
_SWEEP = (
    "SENS1:SWE:TYPE LIN",
    "SENS1:FREQ:STAR {start_hz}",
    "SENS1:FREQ:STOP {stop_hz}",
    "SENS1:SWE:POIN {points}",
    "SENS1:BWID {if_bandwidth_hz}",
    "SENS1:AVER OFF",
    "SOUR1:POW {power_dbm}",
    "FORM:BORD SWAP",
)
_NETWORK = _OUTPUT | {"frequency": "SENS1:FREQ:CENT?"}
_PEAK = {"frequency": "FREQ:CENT?", "sweep": "INIT:IMM;*OPC?", "read": "CALC:MARK1:MAX;:CALC:MARK1:Y?"}
_SPECTRUM = ("INIT:CONT OFF", "FREQ:CENT {carrier_hz}", "FREQ:SPAN {span_hz}", "UNIT:POW DBM")
_FETCH = {"frequency": "SENS:FREQ?", "sweep": "INIT:IMM;*OPC?", "read": "FETC?"}
# Left to itself, a meter averages up to 256 readings of a weak signal, which takes ten seconds.
_AVERAGES = ("SENS:AVER:COUN:AUTO OFF", "SENS:AVER:COUN {averages}", "SENS:AVER:STAT ON")
_METER = ("INIT:CONT OFF", "TRIG:SOUR IMM", "SENS:FREQ {carrier_hz}", "UNIT:POW DBM", *_AVERAGES)

TABLES: dict[str, dict[str, dict[str, Any]]] = {
    "network-analyser": {
        "keysight": _NETWORK
        | {
            "setup": (
                *("SENS1:SWE:MODE HOLD", "TRIG:SOUR IMM", "CALC1:PAR:MNUM 1", 'CALC1:PAR:MOD:EXT "{parameter}"'),
                *(*_SWEEP, "FORM REAL,64"),
            ),
            "sweep": "SENS1:SWE:MODE SING;*OPC?",
            "read": "CALC1:DATA? SDATA",
        },
        "keysight-ena": _NETWORK
        | {
            "setup": (
                *("INIT1:CONT OFF", "TRIG:SOUR BUS", "ABOR", "CALC1:PAR1:DEF {parameter}", "CALC1:PAR1:SEL"),
                *(*_SWEEP, "FORM:DATA REAL"),
            ),
            "sweep": "INIT1;:TRIG:SING;*OPC?",
            "read": "CALC1:DATA:SDAT?",
        },
        "rohde-schwarz": _NETWORK
        | {
            "setup": (
                *("INIT1:CONT OFF", "TRIG1:SOUR IMM", "SENS1:SWE:COUN 1"),
                *("CALC1:PAR:SDEF 'Ris','{parameter}'", "CALC1:PAR:SEL 'Ris'", *_SWEEP, "FORM REAL,64"),
            ),
            "sweep": "INIT1:IMM;*OPC?",
            "read": "CALC1:DATA? SDAT",
        },
    },
    "spectrum-analyser": {
        "keysight": _PEAK | {"setup": (*_SPECTRUM, "TRAC1:TYPE WRIT", "CALC:MARK1:MODE POS")},
        "rohde-schwarz": _PEAK | {"setup": (*_SPECTRUM, "DISP:TRAC1:MODE WRIT", "SWE:COUN 1", "CALC:MARK1 ON")},
    },
    "power-meter": {
        "keysight": _FETCH | {"setup": (*_METER, "TRIG:DEL:AUTO ON")},
        "rohde-schwarz": _FETCH | {"setup": (*_METER, "SENS:AVER:TCON REP")},
    },
}
_GENERATOR = _OUTPUT | {"setup": ("FREQ {carrier_hz}", "POW {power_dbm}"), "frequency": "FREQ?"}
# Of makers that have a dialect, the models that speak another: FieldFox, HP's 85xx and 87xx, and NRP-Z sensors.
_OTHER_MODELS = re.compile(r"\s*(N99\d\d|8[57]\d\d|NRP-Z)")


def dialect_of(identity: str) -> str | None:
    """From the answer to *IDN?."""
    maker, _, model = identity.upper().partition(",")
    if _OTHER_MODELS.match(model):
        return None
    if re.search("KEYSIGHT|AGILENT|HEWLETT", maker):
        return "keysight-ena" if re.match(r"\s*E50[67]", model) else "keysight"
    return "rohde-schwarz" if "ROHDE" in maker else None


def commands_for(kind: str, identity: str, settings: InstrumentSettings) -> Commands:
    """The dialect's, with the bench file's in their place. A signal generator takes only those for its output."""
    own = settings.commands.model_dump(exclude_none=True)
    if kind == GENERATOR:
        return Commands(**_COMMON | _GENERATOR | {key: own[key] for key in _OUTPUT if key in own})
    dialect = dialect_of(identity) if settings.dialect == "auto" else settings.dialect
    if dialect not in TABLES[kind]:
        raise InputError(
            f"there are no commands for {identity!r:.80} as a {kind.replace('-', ' ')}; set instrument.dialect to the "
            f"nearest of {', '.join(TABLES[kind])}, and give what differs under [instrument.commands]"
        )
    return Commands(**_COMMON | TABLES[kind][dialect] | own)
