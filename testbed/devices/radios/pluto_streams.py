"""A Pluto's queued, non-cyclic buffers, and the FPGA's flags that say when they ran dry or over."""

import math
from importlib import import_module
from typing import Any

import numpy as np

from testbed.devices.radios.streams import (
    FEWEST_BLOCKS,
    RECEIVE_QUEUE_S,
    SEND_QUEUE_S,
    Stream,
)

USB_RATE_HZ = 3.7e6  # misko/spf measured 14.6 to 15.0 MB/s, and a sample takes 4 bytes
FULL_SCALE = 2048
MOST_BLOCKS = 64
_SPARE_BITS = 4  # of a 16-bit word: the DAC takes the top 12, and the ADC gives the low 12
# In up_dac_common.v and up_adc_common.v of Analog Devices' HDL. A bit stays set until a 1 is written to it.
STATUS_REGISTER, UNDERFLOW_BIT, OVERFLOW_BIT = 0x80000088, 1, 4


def dac_words(parts: np.ndarray) -> np.ndarray:
    """From I and Q between -1 and 1."""
    return np.minimum(np.rint(parts * FULL_SCALE), FULL_SCALE - 1) * 2**_SPARE_BITS


class Queued:
    """One direction's buffer, on the ADC or the DAC, which must have no other.

    It holds libiio's buffer itself: pyadi-iio's `rx()` costs four times as much, and drops its buffer on an error.
    """

    stream: Stream
    """The host's end, whose thread calls `push` or `pull`."""

    def __init__(self, device: Any, output: bool, block_samples: int, rate_hz: float) -> None:
        self._device, self._bit = device, UNDERFLOW_BIT if output else OVERFLOW_BIT
        blocks = math.ceil((SEND_QUEUE_S if output else RECEIVE_QUEUE_S) * rate_hz / block_samples)
        device.set_kernel_buffers_count(min(max(blocks, FEWEST_BLOCKS), MOST_BLOCKS))
        for channel in ("voltage0", "voltage1"):
            device.find_channel(channel, output).enabled = True
        self._buffer = import_module("iio").Buffer(device, block_samples, False)
        self.watching = False

    def poll(self) -> None:
        """An idle converter sets its flag too, so that is first cleared, once the stream runs."""
        if not self.watching:
            if getattr(self.stream, "begun", True):
                self._device.reg_write(STATUS_REGISTER, self._bit)
                self.watching = True
        elif self._device.reg_read(STATUS_REGISTER) & self._bit:
            self._device.reg_write(STATUS_REGISTER, self._bit)
            self.stream.flags += 1

    def close(self, failure: str | None = None) -> None:
        """After a failure the buffer is cancelled, so that nothing waits for a radio that has gone."""
        self.stream.stop(failure)
        if self.stream.failure:
            self._buffer.cancel()
        self.stream.join()
        self._buffer = self._device = None

    def push(self, samples: np.ndarray) -> None:
        self._buffer.write(bytearray(dac_words(samples.view(np.float32)).astype("<i2")))
        self._buffer.push()

    def pull(self) -> np.ndarray:
        self._buffer.refill()
        words = np.frombuffer(self._buffer.read(), "<i2") << _SPARE_BITS  # so that the twelfth bit is the sign
        return (words * np.float32(1 / (FULL_SCALE << _SPARE_BITS))).view(np.complex64)
