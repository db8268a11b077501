"""Raw samples as SigMF: a recording for each receiving radio, cut into parts.

SigMF metadata is one JSON document, so it must be rewritten to grow. Parts bound the cost of that.
"""

import json
import shutil
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np

from controller import InputError
from controller.ofdm.noise import Noise
from testbed.bench.topology import Link
from testbed.files.atomic import replace_text
from testbed.lab.capture import Capture
from testbed.records.entry import Entry
from testbed.records.schema import Header, Run

PART_SAMPLES = 2**25
PART_META_BYTES = 2**20
BRIEF_WAIT_S, LAST_WAIT_S = 0.1, 10.0  # for a file of metadata that another program holds open, as on Windows
_SAMPLE = np.dtype("<c8")
_EXTENSION = Path(__file__).with_name("ris.sigmf-ext.md")


class IqWriter:
    def __init__(self, folder: Path, header: Header) -> None:
        folder.mkdir()
        shutil.copyfile(_EXTENSION, folder / _EXTENSION.name)
        self._recordings = {role: _Recording(folder, role, header) for role in _receivers(header.run)}
        self._origin: tuple[float, float] | None = None
        """The first capture's time, by the lab's clock and in UTC."""

    def append(self, cycles: Sequence[Entry]) -> None:
        for cycle in cycles:
            timed = [(cycle.line["time_s"] if each.asked_s is None else each.asked_s, each) for each in cycle.captures]
            for asked_s, capture in sorted(timed, key=lambda pair: pair[0]):
                self._origin = self._origin or (asked_s, cycle.ended_utc_s - cycle.line.get("cycle_s", 0))
                recording = self._recordings[capture.link.receiver]
                recording.add(cycle.line["cycle"], capture, asked_s - self._origin[0], self._origin[1])
        for recording in self._recordings.values():
            with suppress(PermissionError):  # the next batch tries again
                recording.describe(BRIEF_WAIT_S)

    def close(self) -> None:
        for recording in self._recordings.values():
            recording.close()


class _Recording:
    """One radio's samples. The metadata never speaks of samples that are not yet written."""

    def __init__(self, folder: Path, role: str, header: Header) -> None:
        waveform = header.bench["waveform"]
        self._folder, self._role, self._carrier_hz = folder, role, waveform["carrier_hz"]
        self._links, self._rate_hz = header.run.links, waveform["sample_rate_hz"]
        other_gear = str(header.bench["radios"][role].get("uri")).startswith(("soapy:", "visa:", "python:"))
        radio = "simulated radio" if header.run.simulated else "radio" if other_gear else "PlutoSDR"
        self._global = {
            "core:version": "1.2.5",
            "core:datatype": "cf32_le",
            "core:sample_rate": self._rate_hz,
            "core:hw": f"{radio}, as the {role}",
            "core:recorder": "ris-testbed",
            "core:description": f"Pilots of the run {header.run.name}, started {header.run.started}",
            "core:extensions": [{"name": "ris", "version": "1.1.0", "optional": True}],
        }
        self._part = self._samples = self._meta_bytes = self._described = 0
        self._captures: list[str] = []
        self._annotations: list[str] = []
        self._data: BinaryIO | None = None
        self._unsaved: dict[Path, str] = {}
        self._next_index = 0

    def add(self, cycle: int, capture: Capture, elapsed_s: float, origin_utc_s: float) -> None:
        if self._data and (self._samples >= PART_SAMPLES or self._meta_bytes >= PART_META_BYTES):
            self._compose()
            self._data.close()
            self._part, self._captures, self._annotations, self._data = self._part + 1, [], [], None
            self._samples = self._meta_bytes = self._described = 0
        self._data = self._data or self._path("data").open("ab")
        self._data.write(capture.samples.astype(_SAMPLE).tobytes())
        self._data.flush()
        # The index also counts the samples between reads, and two reads never touch, whatever the clock says.
        index = max(round(elapsed_s * self._rate_hz), self._next_index)
        self._next_index = index + len(capture.samples) + 1
        moment = datetime.fromtimestamp(origin_utc_s + index / self._rate_hz, UTC)
        segment = {
            "core:sample_start": self._samples,
            "core:global_index": index,
            "core:datetime": moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
            "core:frequency": self._carrier_hz,
        }
        annotation = {
            "core:sample_start": self._samples,
            "core:sample_count": len(capture.samples),
            "core:label": f"{capture.link.sender} to {capture.link.receiver}",
            "ris:cycle": cycle,
            "ris:link": self._links.index(capture.link),
            "ris:patterns": capture.patterns.tolist(),
            "ris:dc": [float(capture.noise.dc.real), float(capture.noise.dc.imag)],
            "ris:noise_power": float(capture.noise.power),
        }
        if capture.dwell_s is not None:
            annotation["ris:dwell_s"] = float(capture.dwell_s)
        optional: dict[str, object] = {"tones": capture.noise.tones, "excess_noise": capture.noise.excess}
        optional["image"] = (image.real, image.imag) if (image := capture.noise.image) else None
        optional["settle_s"] = capture.settle_s
        annotation |= {f"ris:{name}": value for name, value in optional.items() if value}
        self._captures.append(json.dumps(segment))
        self._annotations.append(json.dumps(annotation, separators=(",", ":")))
        self._samples += len(capture.samples)
        self._meta_bytes += len(self._annotations[-1])

    def describe(self, patience_s: float) -> None:
        self._compose()
        for path in list(self._unsaved):
            replace_text(path, self._unsaved[path], patience_s)
            del self._unsaved[path]

    def close(self) -> None:
        if self._data:
            self._data.close()
        self.describe(LAST_WAIT_S)

    def _compose(self) -> None:
        if len(self._annotations) > self._described:
            captures, annotations = ",\n".join(self._captures), ",\n".join(self._annotations)
            text = f'"global": {json.dumps(self._global)},\n"captures": [{captures}],\n"annotations": [{annotations}]'
            self._unsaved[self._path("meta")] = f"{{{text}}}\n"
            self._described = len(self._annotations)

    def _path(self, kind: str) -> Path:
        return self._folder / f"{self._role}-{self._part:06}.sigmf-{kind}"


class IqReader:
    """Reads forwards, one part of each radio's metadata at a time."""

    def __init__(self, folder: Path, run: Run) -> None:
        self._folder, self._links = folder, run.links
        self._parts = {role: iter(sorted(folder.glob(f"{role}-*.sigmf-meta"))) for role in _receivers(run)}
        self._unread: dict[str, deque[tuple[Path, dict]]] = {role: deque() for role in _receivers(run)}

    def captures(self, cycle: int) -> list[Capture]:
        """Those of one cycle, in order within each link. Ask for cycles in rising order."""
        try:
            return [_capture(*found, self._links) for role in self._parts for found in self._annotations(role, cycle)]
        except (OSError, ValueError, LookupError, TypeError, RecursionError) as error:
            raise InputError(
                f"{self._folder}: the samples of cycle {cycle} are damaged ({error}); copy the whole record again"
            ) from None

    def _annotations(self, role: str, cycle: int) -> Iterator[tuple[Path, dict]]:
        unread = self._unread[role]
        while True:
            if not unread and (part := next(self._parts[role], None)):
                annotations = json.loads(part.read_bytes())["annotations"]
                unread.extend((part, one) for one in annotations if "ris:cycle" in one)  # viewers add their own
                continue
            if not unread or unread[0][1]["ris:cycle"] > cycle:
                return
            if (found := unread.popleft())[1]["ris:cycle"] == cycle:
                yield found


def _receivers(run: Run) -> list[str]:
    return list(dict.fromkeys(link.receiver for link in run.links))


def _capture(meta: Path, annotation: dict, links: Sequence[Link]) -> Capture:
    data = meta.with_suffix(".sigmf-data")
    start = annotation["core:sample_start"]
    count = annotation["core:sample_count"]
    if count < 0 or (start + count) * _SAMPLE.itemsize > data.stat().st_size:
        raise ValueError(f"{data.name} is cut short")
    return Capture(
        links[annotation["ris:link"]],
        np.fromfile(data, _SAMPLE, count, offset=start * _SAMPLE.itemsize),
        np.array(annotation["ris:patterns"], int),
        annotation.get("ris:dwell_s"),
        Noise(
            complex(*annotation["ris:dc"]),
            float(annotation["ris:noise_power"]),
            tuple((float(frequency), float(power)) for frequency, power in annotation.get("ris:tones", ())),
            tuple(map(float, annotation.get("ris:excess_noise", ()))),
            image=complex(*annotation.get("ris:image", ())),
        ),
        settle_s=float(annotation.get("ris:settle_s", 0)),
    )
