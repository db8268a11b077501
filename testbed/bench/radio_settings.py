"""The bench file's section for the radios."""

from pydantic import Field

from testbed.bench.sections import Section


class RadioSettings(Section):
    """One PlutoSDR. With no uri on any radio, the whole bench is simulated."""

    uri: str | None = Field(
        None, description="ip:HOST[:PORT], usb:BUS.ADDRESS.INTERFACE, or an agent's tcp://HOST:PORT"
    )
    serial: str | None = Field(None, description="The radio's hw_serial; any other radio is then refused")
    key_file: str | None = Field(None, description="CURVE keys, for an agent beyond loopback")
    tx_gain_db: float = Field(-20.0, ge=-89.75, le=0, description="Transmit gain, -89.75 to 0")
    rx_gain_db: float | None = Field(None, ge=-10, le=77, description="Left out: chosen so that nothing clips")


class Radios(Section):
    source: RadioSettings = RadioSettings()
    relay: RadioSettings = RadioSettings()
    destination: RadioSettings = RadioSettings()
