"""The XML by which a virtual Pluto describes itself to libiio."""

from xml.etree.ElementTree import Element, SubElement, tostring

from sim.iiod.settings import ADC, DAC, PHY, TDD, Key, Variant, keys_of

DEVICES = {"iio:device0": PHY, "iio:device2": DAC, "iio:device3": ADC, "iio:device4": TDD}
_STREAMS = {ADC: ("INPUT", "le:S12/16>>0"), DAC: ("OUTPUT", "le:S16/16>>0")}
_CHANNEL_NAMES = {(PHY, "OUTPUT altvoltage0"): "RX_LO", (PHY, "OUTPUT altvoltage1"): "TX_LO"}


def describe(serial: str, variant: Variant) -> bytes:
    chip, firmware = "ad9364" if variant.ad9364 else "ad9363a", "v0.29" if variant.old_firmware else "virtual"
    context = Element("context", name="network", description="virtual PlutoSDR of ris-testbed")
    facts = {"hw_model": f"Virtual PlutoSDR ({chip.upper()})", "hw_serial": serial, "fw_version": firmware}
    for name, value in (facts | {f"{PHY},model": chip}).items():
        SubElement(context, "context-attribute", name=name, value=value)
    for identifier, name in DEVICES.items():
        keys = sorted(key for key in keys_of(variant) if key.device == name)
        if keys or name in _STREAMS:
            _add_attributes(SubElement(context, "device", id=identifier, name=name), name, keys)
    return f'<?xml version="1.0" encoding="utf-8"?>{_doctype(context)}{tostring(context, "unicode")}'.encode()


def _add_attributes(device: Element, name: str, keys: list[Key]) -> None:
    channels: dict[str, Element] = {}

    def channel(place: str) -> Element:
        if place not in channels:
            way, identifier = place.split()
            channels[place] = SubElement(device, "channel", id=identifier, type=way.lower())
            if label := _CHANNEL_NAMES.get((name, place)):
                channels[place].set("name", label)
        return channels[place]

    if name in _STREAMS:
        way, layout = _STREAMS[name]
        for index in "01":
            SubElement(channel(f"{way} voltage{index}"), "scan-element", index=index, format=layout)
    for key in keys:
        parent = device if key.place in ("", "DEBUG") else channel(key.place)
        SubElement(parent, "debug-attribute" if key.place == "DEBUG" else "attribute", name=key.name)


def _doctype(root: Element) -> str:
    """Declares whatever the document holds; without this libiio prints a warning."""
    names: dict[str, set[str]] = {}
    for element in root.iter():
        names.setdefault(element.tag, set()).update(element.keys())
    rules = (
        f"<!ELEMENT {tag} ANY><!ATTLIST {tag}{''.join(f' {name} CDATA #IMPLIED' for name in sorted(attributes))}>"
        for tag, attributes in names.items()
    )
    return f"<!DOCTYPE {root.tag} [{''.join(rules)}]>"
