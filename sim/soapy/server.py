"""The other end of module.cpp: a line for each request, and a line or packets for each answer."""

import threading
from collections.abc import Callable
from io import BufferedIOBase
from pathlib import Path
from urllib.parse import quote

from sim.loopback import LoopbackServer
from sim.soapy.radio import VirtualSoapyRadio

BUSY_S = 1.0  # a program that has just closed the radio may not have been seen to leave yet


class SoapyServer(LoopbackServer):
    """As on USB, one program has the radio at a time. If it vanishes, its samples stop but its gain stays."""

    def __init__(self, radio: VirtualSoapyRadio, module: Path) -> None:
        self.radio, self._taken = radio, threading.Lock()
        super().__init__(self._talk)
        self.uri = f"soapy:driver=ris_virtual,port={self.port},module={quote(str(module))}"

    def close(self) -> None:
        super().close()
        self.radio.ring.close()

    def _talk(self, requests: BufferedIOBase, send: Callable[[bytes], None]) -> None:
        radio, family, has_radio = self.radio, self.radio.family, False

        def answer(*words: object) -> None:
            send(" ".join(map(str, words)).encode() + b"\n")

        try:
            for line in requests:
                match line.decode("ascii").split():
                    case ["open"] if has_radio := has_radio or self._taken.acquire(timeout=BUSY_S):
                        names = radio.serial, family.key
                        habits = int(family.has_clock), int(family.full_duplex)
                        packets = family.packet_samples, family.joined_packets, family.primed_packets
                        answer(*names, *habits, *packets, *family.rx_gains_db, *family.tx_gains_db, radio.ring.path)
                    case ["open"]:
                        answer("!the device is busy")
                    case ["time"]:
                        answer(radio.time_ns())
                    case ["get", name, way]:
                        answer(radio.settings[name, way])
                    case ["set", name, way, value]:
                        radio.set(name, way, float(value.replace(",", ".")))  # C++ writes in the program's locale
                        answer("ok")
                    case ["samples"]:
                        answer(*radio.sample_clock())
                    case ["listen"]:
                        radio.listen()
                    case ["receive"]:
                        send(radio.receive())
                    case _:
                        return
        except (ValueError, KeyError):  # not our module
            return
        finally:
            if has_radio:
                radio.stop_sending()
                self._taken.release()
