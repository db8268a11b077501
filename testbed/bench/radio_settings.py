"""The bench file's section for the radios."""

from pydantic import Field, ValidationInfo, field_validator

from testbed.bench.sections import Section

DEFAULT_TX_GAIN_DB = -20.0
PLUTO_GAINS_DB = {"tx_gain_db": (-89.75, 0), "rx_gain_db": (-10, 77)}
OTHER_SCHEMES = ("soapy:", "visa:", "python:", "tcp:")
"""Of the uris that may be something other than a Pluto, whose limits are then checked by its driver."""


class RadioSettings(Section):
    """One radio or instrument. With no uri on any, the whole bench is simulated."""

    uri: str | None = Field(
        None,
        description="Address: a Pluto's ip:HOST or usb:B.A.I, an agent's tcp://HOST:PORT, soapy:, visa: or python:",
    )
    serial: str | None = Field(None, description="Its serial number, a Pluto's hw_serial; any other is then refused")
    key_file: str | None = Field(None, description="The file from `ris-testbed keys`, for an agent beyond loopback")
    tx_gain_db: float = Field(
        DEFAULT_TX_GAIN_DB, description="Transmit gain on its own scale: a Pluto's is -89.75 to 0"
    )
    rx_gain_db: float | None = Field(None, description="Receive gain. Left out: it is chosen so that nothing clips")
    stream_limit_hz: float | None = Field(
        None,
        ge=0,
        le=1e9,
        description="Samples a second that its link holds, both ways together, as `doctor` measures. 0: it only "
        "sends bursts. Left out: what is usual for its kind, 3.7e6 for a Pluto",
    )

    @property
    def is_pluto(self) -> bool:
        """A simulated radio is one too."""
        return not (self.uri or "").startswith(OTHER_SCHEMES)

    @field_validator(*PLUTO_GAINS_DB)
    @classmethod
    def _fits_a_pluto(cls, gain_db: float | None, info: ValidationInfo) -> float | None:
        low_db, high_db = PLUTO_GAINS_DB[str(info.field_name)]
        if gain_db is None or low_db <= gain_db <= high_db or (info.data.get("uri") or "").startswith(OTHER_SCHEMES):
            return gain_db
        limit = f"greater than or equal to {low_db}" if gain_db < low_db else f"less than or equal to {high_db}"
        raise ValueError(f"it should be {limit} on a Pluto, real or simulated")


class Radios(Section):
    source: RadioSettings = RadioSettings()
    relay: RadioSettings = RadioSettings()
    destination: RadioSettings = RadioSettings()
