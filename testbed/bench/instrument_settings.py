"""The bench file's section for an instrument that takes the place of a plain link's receiver."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from testbed.bench.sections import Section

FIELDS = (
    "carrier_hz",
    "start_hz",
    "stop_hz",
    "span_hz",
    "points",
    "power_dbm",
    "if_bandwidth_hz",
    "parameter",
    "averages",
)
"""What a command may hold in braces."""


def _is_command(command: str) -> str:
    if not (command.isascii() and command.isprintable()):
        raise ValueError("a command is one line of ASCII, with straight quotes")
    if re.search("[{}]", re.sub(rf"\{{({'|'.join(FIELDS)})\}}", "", command)):
        raise ValueError(f"braces may hold only {', '.join(FIELDS)}")
    return command.strip()


Command = Annotated[str, AfterValidator(_is_command)]


class Commands(Section):
    """SCPI in place of the dialect's own, which docs/other-gear.md lists. Empty text sends nothing."""

    setup: tuple[Command, ...] | None = Field(None, description="All the commands that prepare the instrument")
    extra: tuple[Command, ...] | None = Field(None, description="Commands to send after those")
    frequency: Command | None = Field(None, description="Asks for the centre frequency, to check it")
    sweep: Command | None = Field(None, description="Starts one sweep, and answers when it has ended")
    read: Command | None = Field(None, description="Asks for the trace, or for one power in dBm")
    error: Command | None = Field(None, description="Asks for the oldest entry of the error queue")
    output_on: Command | None = Field(None, description="Turns a network analyser's or a generator's output on")
    output_off: Command | None = Field(None, description="Turns that output off")


class InstrumentSettings(Section):
    """An instrument in place of a plain link's receiver. Its address is radios.destination.uri."""

    kind: Literal["network-analyser", "spectrum-analyser", "power-meter"] = Field(
        "network-analyser", description="What it is: network-analyser, spectrum-analyser or power-meter"
    )
    dialect: Literal["auto", "keysight", "keysight-ena", "rohde-schwarz"] = Field(
        "auto", description="Its SCPI commands: keysight, keysight-ena or rohde-schwarz; auto: by the answer to *IDN?"
    )
    parameter: str = Field("S21", pattern=r"^S[1-9][1-9]$", description="What a network analyser measures")
    power_dbm: float = Field(
        -10.0, ge=-150, le=30, description="Output power of a network analyser or a generator; simulated: 10 or 20"
    )
    if_bandwidth_hz: float = Field(
        10e3, ge=1, le=30e6, description="A network analyser's IF bandwidth: lower is quieter and slower"
    )
    averages: int = Field(
        1, ge=1, le=1024, description="Readings that a power meter averages for each pattern, at about 40 ms each"
    )
    noise_dbm: float = Field(
        -90.0, ge=-300, le=100, description="snr_db is the received power over this level; simulated: the scene's"
    )
    timeout_ms: float = Field(
        5000.0, ge=10, le=3.6e6, description="The longest wait for any answer, on top of a sweep's own time"
    )
    commands: Commands = Commands()
