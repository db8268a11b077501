"""Raw samples as SigMF: a recording for each receiving radio, cut into parts.

SigMF metadata is one JSON document, so it must be rewritten to grow. Parts bound the cost of that.
"""

import json
import shutil
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from controller import InputError
from controller.ofdm.noise import Noise
from testbed.bench.topology import Link
from testbed.lab.capture import Capture
from testbed.records import layout
from testbed.records.entry import Entry
from testbed.records.schema import Header, Run

PART_SAMPLES = 2**25
PART_META_BYTES = 2**20
_SAMPLE = np.dtype("<c8")
_EXTENSION = Path(__file__).with_name("ris.sigmf-ext.md")


class IqWriter:
    def __init__(self, folder: Path, header: Header) -> None:
        folder.mkdir()
        shutil.copyfile(_EXTENSION, folder / _EXTENSION.name)
        self._recordings = {role: _Recording(folder, role, header) for role in _receivers(header.run)}

    def append(self, cycles: Sequence[Entry]) -> None:
        for cycle in cycles:
            for capture in cycle.captures:
                self._recordings[capture.link.receiver].add(cycle.line["cycle"], capture)
        for recording in self._recordings.values():
            recording.describe()


class _Recording:
    """One radio's samples. The metadata never speaks of samples that are not yet written."""

    def __init__(self, folder: Path, role: str, header: Header) -> None:
        waveform = header.bench["waveform"]
        self._folder, self._role, self._carrier_hz = folder, role, waveform["carrier_hz"]
        self._links = header.run.links
        self._global = {
            "core:version": "1.2.5",
            "core:datatype": "cf32_le",
            "core:sample_rate": waveform["sample_rate_hz"],
            "core:hw": f"{'simulated radio' if header.run.simulated else 'PlutoSDR'}, as the {role}",
            "core:recorder": "ris-testbed",
            "core:description": f"Pilots of the run {header.run.name}, started {header.run.started}",
            "core:extensions": [{"name": "ris", "version": "1.1.0", "optional": True}],
        }
        self._part = self._samples = self._meta_bytes = self._described = 0
        self._captures: list[str] = []
        self._annotations: list[str] = []

    def add(self, cycle: int, capture: Capture) -> None:
        if self._samples >= PART_SAMPLES or self._meta_bytes >= PART_META_BYTES:
            self.describe()
            self._part, self._captures, self._annotations = self._part + 1, [], []
            self._samples = self._meta_bytes = self._described = 0
        with self._path("data").open("ab") as file:
            file.write(capture.samples.astype(_SAMPLE).tobytes())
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
        optional["settle_s"] = capture.settle_s
        annotation |= {f"ris:{name}": value for name, value in optional.items() if value}
        self._captures.append(json.dumps({"core:sample_start": self._samples, "core:frequency": self._carrier_hz}))
        self._annotations.append(json.dumps(annotation, separators=(",", ":")))
        self._samples += len(capture.samples)
        self._meta_bytes += len(self._annotations[-1])

    def describe(self) -> None:
        if len(self._annotations) > self._described:
            captures, annotations = ",\n".join(self._captures), ",\n".join(self._annotations)
            text = f'"global": {json.dumps(self._global)},\n"captures": [{captures}],\n"annotations": [{annotations}]'
            layout.replace_text(self._path("meta"), f"{{{text}}}\n")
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
    data, start, count = (
        meta.with_suffix(".sigmf-data"),
        annotation["core:sample_start"],
        annotation["core:sample_count"],
    )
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
        ),
        settle_s=float(annotation.get("ris:settle_s", 0)),
    )
