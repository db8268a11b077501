"""A trained network in an ONNX file: its format, and opening it. docs/formats.md describes the format."""

import hashlib
import re
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import onnxruntime

from controller.errors import InputError

FORMAT = 1
LAYOUT = "links[case + 1, subcarriers, elements + 1, re/im]"
MAX_BYTES = 2**31 - 1  # protobuf's
UNSEALED = "sha256:" + "0" * 64
_SEAL = re.compile(rb"(?<=\x0a\x08checksum\x12\x47)sha256:[0-9a-f]{64}")  # under that key, and no other digest
_LOCATION = re.compile(rb"\x6a.{1,2}?\x0a\x08location\x12([\x01-\x7f])", re.DOTALL)  # of a TensorProto's external_data
_CURE = "make one with `ris-testbed train`"


@dataclass(frozen=True, eq=False)
class Model:
    """An open file. `subcarriers` and `elements` are None where it serves any."""

    path: Path
    session: onnxruntime.InferenceSession
    case: int
    subcarriers: int | None
    elements: int | None
    noise_axes: tuple[int | str, ...] | None
    outputs: list[str]

    def check_fits(self, case: int, subcarriers: int, elements: int) -> None:
        for name, asked in (("case", case), ("subcarriers", subcarriers), ("elements", elements)):
            if getattr(self, name) not in (None, asked):
                grouping = f". The loop solves for groups of elements, so there set loop.groups = {self.elements}"
                raise InputError(
                    f"{self.path} was trained for {name} = {getattr(self, name)} and this problem has {asked}; "
                    f"{_CURE} --{name} {asked}, or use the shipped model{grouping * (name == 'elements')}"
                )

    def noise(self, subcarriers: int, elements: int, seed: int) -> dict[str, np.ndarray]:
        """The graph's random input, if it has one."""
        if self.noise_axes is None:
            return {}
        sizes: dict[int | str, int] = {"subcarriers": subcarriers, "elements": elements}
        return {"noise": _noise(tuple(sizes.get(axis, axis) for axis in self.noise_axes), seed)}

    def run(self, links: np.ndarray, case: int, seed: int) -> tuple[np.ndarray, np.ndarray | None]:
        """For `Channels.links`: the (2, M) reflection, of any modulus, and (N, N) matching scores if it gives them."""
        subcarriers, elements = links.shape[1], links.shape[2] - 1
        self.check_fits(case, subcarriers, elements)
        inputs = self.noise(subcarriers, elements, seed)
        inputs["links"] = real_pairs(links[: case + 1])
        try:
            results = self.session.run(self.outputs, inputs)
        except Exception as error:  # the runtime's errors share no other base
            raise InputError(f"{self.path} failed on these channels: {_last_words(error)}; {_CURE}") from None
        for name, result, shape in zip(self.outputs, results, ((2, elements, 2), (subcarriers,) * 2), strict=False):
            if result.shape != shape:
                raise InputError(f"{self.path}: its {name} has shape {result.shape}, not {shape}; {_CURE}")
            if not np.isfinite(result).all():
                raise InputError(f"{self.path}: its {name} holds NaN or infinity; train it on channels like these")
        return results[0].astype(float).view(complex)[..., 0], results[1] if len(results) > 1 else None


def real_pairs(values: np.ndarray) -> np.ndarray:
    """Complex values as float32 with a last axis of (real, imaginary): the runtime has no complex type."""
    return np.ascontiguousarray(values, np.complex64)[..., None].view(np.float32)


@cache
def shipped_folder() -> Path:
    """Beside this module in a wheel; at the top level in a checkout."""
    here = Path(__file__).resolve()
    return here.with_name("models") if here.with_name("models").is_dir() else here.parents[2] / "models"


def open_model(path: Path | None, case: int) -> Model:
    """A user's file, opened again when it changes, or with no path the shipped one for `case`."""
    if path is None:
        return _open_shipped(case)
    try:
        if path.stat().st_size > MAX_BYTES or not path.is_file():
            raise InputError(f"{path} is not an ONNX file of 2 GB or less; {_CURE}")
        version = _version(path)
        weights = _weight_files(path, version)
        if missing := [file for file in weights if not file.is_file()]:
            raise InputError(f"{path} keeps its weights in {missing[0]}, which is missing; copy the two files together")
        return _open(path, version, *map(_version, weights))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the model's path") from None


def seal(data: bytes) -> bytes:
    """Sets a file's checksum, which covers all its other bytes. A file without one is returned as it is."""
    digest = hashlib.sha256(_SEAL.sub(UNSEALED.encode(), data, count=1)).hexdigest()
    return _SEAL.sub(f"sha256:{digest}".encode(), data, count=1)


@cache
def _open_shipped(case: int) -> Model:
    return open_model(shipped_folder() / f"unrolled-case{case}.onnx", case)


def _version(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_mtime_ns, status.st_size


@lru_cache(maxsize=8)
def _weight_files(path: Path, _version: tuple[int, ...]) -> list[Path]:
    """The files beside a model that hold its weights, as PyTorch's exporter writes them by default."""
    data = path.read_bytes()
    names = {data[entry.end() : entry.end() + entry[1][0]] for entry in _LOCATION.finditer(data)}
    return [path.parent / name.decode(errors="replace") for name in sorted(names) if b"\0" not in name]


@lru_cache(maxsize=8)
def _open(path: Path, *_versions: tuple[int, ...]) -> Model:
    data = path.read_bytes()
    if seal(data) != data:
        raise InputError(
            f"{path} is damaged: its checksum is wrong. Copy it again, or if you edited it, delete its `checksum` key"
        )
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 4
    options.add_session_config_entry("session.load_model_format", "ONNX")
    try:  # by path, so that weights are sought beside the model and not in the working folder
        session = onnxruntime.InferenceSession(str(path), options, ["CPUExecutionProvider"], enable_fallback=False)
        metadata = session.get_modelmeta().custom_metadata_map
        inputs = {port.name: port for port in session.get_inputs()}
        outputs = {port.name: port for port in session.get_outputs()}
    except Exception as error:
        raise InputError(f"{path} {_fault(error)}") from None

    def entry(key: str, pattern: str, wanted: str) -> str:
        if not re.fullmatch(pattern, metadata.get(key, "")):
            found = f"is {metadata[key]!r:.80}" if key in metadata else "is missing"
            raise InputError(f"{path}: the metadata key `{key}` {found}; it must be {wanted}")
        return metadata[key]

    version = int(entry("ris_testbed_format", r"[1-9]\d{0,8}", f"{FORMAT}. Is this a model for ris-testbed?"))
    if version > FORMAT:
        raise InputError(f"{path} has format version {version} and this release reads up to {FORMAT}; upgrade it")
    entry("input_layout", re.escape(LAYOUT), repr(LAYOUT))
    case = int(entry("case", "[12]", "1 or 2"))
    sizes = [entry(key, r"any|[1-9]\d{0,8}", "a number or 'any'") for key in ("subcarriers", "elements")]
    subcarriers, elements = (None if size == "any" else int(size) for size in sizes)
    names = [name for name in ("reflection", "matching_scores") if name in outputs]
    types = {port.type for port in (*inputs.values(), *map(outputs.__getitem__, names))}
    if set(inputs) - {"noise"} != {"links"} or "reflection" not in names or types != {"tensor(float)"}:
        raise InputError(f"{path} must take `links` (and may take `noise`) and give `reflection`, all float32")
    noise_axes = tuple(inputs["noise"].shape) if "noise" in inputs else None
    if not all(isinstance(axis, int) or axis in ("subcarriers", "elements") for axis in noise_axes or ()):
        raise InputError(f"{path}: each axis of `noise` must have a fixed size or be named subcarriers or elements")
    return Model(path, session, case, subcarriers, elements, noise_axes, names)


@lru_cache(maxsize=8)
def _noise(shape: tuple[int, ...], seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def _fault(error: Exception) -> str:
    """Why the runtime would not open a file, and the cure."""
    runtime = f"onnxruntime {onnxruntime.__version__}"
    cure = "export it with opset 17 and IR version 8, or upgrade onnxruntime"
    if newer := re.search(r"Opset (\d+) is under development|Unsupported model (IR version: \d+)", str(error)):
        return f"uses {newer[2] or f'opset {newer[1]}'}, which is newer than {runtime} reads; {cure}"
    if re.search("NOT_IMPLEMENTED|is not a registered function|No Op registered", str(error)):
        return f"uses an operator or an opset that {runtime} lacks ({_last_words(error)}); {cure}"
    if re.search("(?i)external (data|initializer)", str(error)):
        return f"does not fit the file of weights beside it ({_last_words(error)}); copy the two files together"
    return f"is damaged or is not an ONNX file ({_last_words(error)}); {_CURE}"


def _last_words(error: Exception) -> str:
    """The runtime's message without its codes and source paths."""
    return " ".join(str(error).rpartition(" : ")[2].split())[-160:].rstrip(".")
