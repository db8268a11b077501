"""A user's own streams are checked, as their captures are."""

from types import SimpleNamespace

import numpy as np
import pytest

from controller import InputError
from testbed.devices.own import OwnRadio
from testbed.devices.radios.radio import RadioError


def radio_with(stream, mute=None):
    starts = dict.fromkeys(("start_sending", "start_listening"), lambda block_samples: stream)
    return OwnRadio(SimpleNamespace(stream_limit_hz=lambda: 4e6, mute=mute, **starts), "my radio")


def read_from(samples):
    stream = SimpleNamespace(read=lambda: samples, overflows=int, close=int)
    return radio_with(stream).start_listening(4096).read()


def test_a_stream_that_lacks_a_method_is_named_and_muted():
    calls = []
    radio = radio_with(SimpleNamespace(write=int, unmute=int, close=int), mute=lambda: calls.append("mute"))
    with pytest.raises(InputError, match=r"my radio.*start_sending.*backlog_samples or underflows"):
        radio.start_sending(4096)
    assert calls == ["mute"]


@pytest.mark.parametrize(("samples", "expected"), [(None, []), ([], []), ([0.5j, 1], [0.5j, 1])])
def test_a_read_may_give_nothing_or_any_complex_samples(samples, expected):
    read = read_from(samples)
    assert read.dtype == np.complex64 and read.tolist() == expected


@pytest.mark.parametrize(
    ("samples", "message"),
    [([2047j], "full scale to 1"), ([np.nan * 1j], "nan"), ([0.1, 0.2], "complex"), ([[0.1j], [0.1j]], "a row")],
)
def test_wrong_samples_are_named(samples, message):
    with pytest.raises(RadioError, match=message):
        read_from(samples)
