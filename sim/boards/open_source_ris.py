"""The Open Source RIS with firmware 1.1, as silent about bad input and as easily confused as the real parser."""

import re
import string

import numpy as np

from sim.boards.twin import Twin

BUFFER_CHARACTERS = 128
SHIFT_S = 1e-4
_ACCEPTED = {"!": string.ascii_letters + string.digits + "-=", "?": string.ascii_letters}


class OpenSourceRisTwin(Twin):
    boot_s = 0.53

    def reboot(self) -> bytes:
        super().reboot()
        return (
            f"\nOpen Source RIS\nFirmware version: 1.1\nSerial no.: {self.serial:3}\n"
            f"Row count: {self.geometry.rows}\nColumn count: {self.geometry.columns}\n\n#READY!\n"
        ).encode()

    def _reset(self) -> None:
        self._line = ""
        self._hex = "0" * (self.geometry.elements // 4)

    def _receive(self, data: bytes) -> bytes:
        for character in data.decode("latin-1"):
            line, self._line = self._line, ""
            if not line:
                self._line = character if character in _ACCEPTED else ""
            elif character == "\n":
                if reply := self._execute(line.upper()):
                    return reply  # a command that follows at once arrives while this one is handled, and is lost
            elif character in _ACCEPTED[line[0]] and len(line) < BUFFER_CHARACTERS:
                self._line = line + character
        return b""

    def _execute(self, line: str) -> bytes:
        if re.fullmatch(f"!0X[0-9A-F]{{{len(self._hex)}}}", line):
            self._hex = line[3:]
            self._clock.sleep(SHIFT_S)
            self._latch(np.unpackbits(np.frombuffer(bytes.fromhex(self._hex), np.uint8)).astype(int))
            return b"#OK\n"
        if line == "!RESET":
            return self.reboot()
        if re.fullmatch(r"!BT-KEY=\d{6}", line):
            return b"#OK\n"
        replies = {"?PATTERN": f"#0X{self._hex}\n", "?SERIALNO": f"#SerNo: {self.serial:3}\n", "?VEXT": "#09.14 V\n"}
        return replies.get(line, "").encode()
