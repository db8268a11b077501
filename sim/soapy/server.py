"""The other end of module.cpp: a line for each request, and a line or packets for each answer."""

import threading
from collections.abc import Callable
from io import BufferedIOBase
from pathlib import Path
from urllib.parse import quote

import numpy as np

from sim.loopback import LoopbackServer
from sim.soapy.radio import VirtualSoapyRadio

BUSY_S = 1.0  # a program that has just closed the radio may not have been seen to leave yet
MAX_SAMPLES = 2**24


class SoapyServer(LoopbackServer):
    """As on USB, one program has the radio at a time. If it vanishes, its samples stop but its gain stays."""

    def __init__(self, radio: VirtualSoapyRadio, module: Path) -> None:
        self.radio, self._taken = radio, threading.Lock()
        super().__init__(self._talk)
        self.uri = f"soapy:driver=ris_virtual,port={self.port},module={quote(str(module))}"

    def _talk(self, requests: BufferedIOBase, send: Callable[[bytes], None]) -> None:
        radio, family, has_radio = self.radio, self.radio.family, False

        def answer(*words: object) -> None:
            send(" ".join(map(str, words)).encode() + b"\n")

        try:
            for line in requests:
                match line.decode("ascii").split():
                    case ["open"] if has_radio := has_radio or self._taken.acquire(timeout=BUSY_S):
                        habits = int(family.has_clock), int(family.full_duplex), family.packet_samples
                        answer(radio.serial, *habits, *family.rx_gains_db, *family.tx_gains_db)
                    case ["open"]:
                        answer("!the device is busy")
                    case ["time"]:
                        answer(radio.time_ns())
                    case ["get", name, way]:
                        answer(radio.settings[name, way])
                    case ["set", name, way, value]:
                        radio.set(name, way, float(value.replace(",", ".")))  # C++ writes in the program's locale
                        answer("ok")
                    case ["play", count] if 0 <= int(count) <= MAX_SAMPLES:
                        radio.play(np.frombuffer(requests.read(8 * int(count)), np.complex64))
                        answer("ok")
                    case ["receive", count] if 0 < int(count) <= MAX_SAMPLES:
                        send(radio.receive(int(count)))
                    case _:
                        return
        except (ValueError, KeyError):  # not our module
            return
        finally:
            if has_radio:
                radio.play(np.zeros(0, np.complex64))
                self._taken.release()
