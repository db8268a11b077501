"""Both frame parsers against random and mutated frames, and the wire format against plain versions."""

import os
import subprocess

import numpy as np
import pytest
from cobs import cobs

from firmware_iface import frames
from firmware_iface.driver import Geometry
from firmware_iface.frames import Command, Frame, Status
from sim.boards.rislink import RislinkTwin
from sim.clock import SimClock
from tests.firmware_iface import benches

FRAMES = 20_000


def plain_crc(data):
    crc = 0xFFFF
    for byte in data:
        crc ^= byte << 8
        for _ in range(8):
            crc = (crc << 1 ^ (0x1021 if crc & 0x8000 else 0)) & 0xFFFF
    return crc ^ 0xFFFF


def test_the_crc_is_crc16_genibus():
    assert plain_crc(b"123456789") == 0xD64E
    assert cobs.decode(frames.encode(Frame(0x3231, 0x33, b"456789"))[1:-1]) == b"123456789\xd6\x4e"


@pytest.mark.parametrize("bits", range(1, 9))
def test_packing_is_one_little_endian_number(bits):
    patterns = np.random.default_rng(bits).integers(2**bits, size=(2, 13))
    numbers = [sum(int(state) << bits * m for m, state in enumerate(pattern)) for pattern in patterns]
    packed = b"".join(number.to_bytes(-(-13 * bits // 8), "little") for number in numbers)
    assert frames.pack(patterns, bits) == packed
    np.testing.assert_array_equal(frames.unpack(packed, 13, bits), patterns)


def test_no_single_flipped_dropped_or_doubled_byte_passes_for_another_frame():
    frame = Frame(0x0100, Command.STORE, bytes([0, 0, 1, 255, 0]))
    wire = frames.encode(frame)
    for at in range(len(wire)):
        for middle in (b"", wire[at : at + 1] * 2, *(bytes([wire[at] ^ 1 << bit]) for bit in range(8))):
            assert set(map(frames.decode, (wire[:at] + middle + wire[at + 1 :]).split(b"\0"))) <= {None, frame}


def random_request(rng, size):
    """Valid on the wire, and near the edges of what each command accepts."""
    code = rng.integers(9) if rng.random() < 0.95 else rng.integers(256)
    lengths = {2: size, 3: 2 * size, 4: 1, 5: 1, 6: 1 + size * rng.integers(4), 7: 5}
    length = lengths.get(code, 0) + rng.choice([0, 0, 0, 0, 0, 1, -1, rng.integers(700)])
    payload = rng.integers(*[(0, 256), (1, 256), (0, 2)][rng.integers(3)], size=max(length, 0)).astype(np.uint8)
    if code >= Command.SELECT and length > 0 and rng.random() < 0.9:
        payload[0] = rng.integers(4 if code < Command.STORE else 16)
    if code == Command.PLAY and length == 5 and rng.random() < 0.3:
        payload[3:] = 0
    return frames.encode(Frame(int(rng.integers(2**16)), int(code), payload.tobytes()))


def mutate(rng, wire):
    at, noise = rng.integers(len(wire)), rng.bytes(int(rng.choice([1, 3, 60, 900])))
    flipped = wire[:at] + bytes([wire[at] ^ 1 << rng.integers(8)]) + wire[at + 1 :]
    spliced = wire[:at] + noise.replace(b"\0", b"\xff") + wire[at:]
    return [flipped, spliced, wire[:at], wire[:at] + wire[at + 1 :], wire[: at + 1] + wire[at:], noise][rng.integers(6)]


@pytest.mark.parametrize("geometry", [Geometry(3, 5, 3), Geometry(1, 300, 8)], ids=str)
def test_the_c_parser_under_sanitizers_answers_exactly_as_the_python_one(tmp_path, geometry):
    benches.need("gcc")
    core = benches.FIRMWARE / "rislink"
    flags = "-std=c99 -O1 -no-pie -Wall -Wextra -pedantic -Werror -fsanitize=address,undefined -fno-sanitize-recover"
    settings = [f"-DRISLINK_{name.upper()}={value}" for name, value in (vars(geometry) | {"buffered_send": 1}).items()]
    sources = [core / "core.c", benches.HERE / "parser_host.c"]
    subprocess.run(["gcc", *flags.split(), *settings, f"-I{core}", *sources, "-o", tmp_path / "parser"], check=True)

    rng, size = np.random.default_rng(0), frames.pattern_bytes(geometry.elements, geometry.bits)
    requests = (random_request(rng, size) for _ in range(FRAMES))
    stream = b"".join(mutate(rng, wire) if rng.random() < 0.5 else wire for wire in requests) + b"\0"
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
    done = subprocess.run([tmp_path / "parser"], input=stream, capture_output=True, env=environment)
    assert (done.returncode, done.stderr) == (0, b"")

    twin = RislinkTwin(geometry, SimClock(charge_host=False), lambda *_: None)
    expected = [reply[1:-1] for message in stream.split(b"\0") if (reply := twin.receive(message + b"\0"))]
    assert list(filter(None, done.stdout.split(b"\0"))) == expected
    assert len(expected) > FRAMES / 3
    assert {frames.decode(reply).code for reply in expected} >= set(Status) - {Status.REBOOTED}
