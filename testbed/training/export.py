"""From a torch network to an ONNX file, and the check that the two agree."""

import io
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper

from controller.learning import model_file
from controller.problem import Problem
from controller.rate import db_per_subcarrier
from testbed.training.data import Draws
from testbed.training.network import Network

OPSET = 17  # with IR_VERSION, old enough for every runtime that the project accepts
IR_VERSION = 8
NARROW_FROM = 2**14  # a matrix with this many weights is stored in the network's `stored_bits`
TOLERANCE = 1e-3


def export(network: Network, example: Draws, metadata: Mapping[str, str]) -> bytes:
    """The sealed file. Large matrices are rounded for storing, in `network` too, so that the two stay the same."""
    network.eval()
    for weights in network.parameters():
        if weights.dim() == 2 and weights.numel() >= NARROW_FROM:
            narrow, scale = _narrow(weights.data.numpy(), network.stored_bits)
            weights.data = torch.from_numpy(narrow.astype(np.float32) * (1 if scale is None else scale))
    links = torch.tensor(example["links"][0])
    rows, subcarriers, columns, _ = links.shape
    inputs, noise_axes = {"links": links}, network.noise_axes or ()
    if noise_axes:
        inputs["noise"] = torch.ones([subcarriers if isinstance(axis, str) else axis for axis in noise_axes])
    free_axes = {
        "links": {1: "subcarriers", 2: "elements_and_direct"},
        "noise": {index: axis for index, axis in enumerate(noise_axes) if isinstance(axis, str)},
        "reflection": {1: "elements"},
    }
    traced = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the tracing exporter is deprecated; its successor needs onnxscript
        torch.onnx.export(
            network,
            tuple(inputs.values()),
            traced,  # type: ignore[arg-type]
            dynamo=False,
            opset_version=OPSET,
            input_names=list(inputs),
            output_names=list(network.outputs),
            dynamic_axes=free_axes if network.any_size else None,
        )
    model = onnx.load_from_string(traced.getvalue())
    model.ir_version, model.producer_name, model.producer_version = IR_VERSION, "ris-testbed", ""
    helper.strip_doc_string(model)  # they can hold stack traces
    _store_narrow(model.graph, network.stored_bits)
    described = {
        "ris_testbed_format": str(model_file.FORMAT),
        "case": str(rows - 1),
        "subcarriers": "any" if network.any_size else str(subcarriers),
        "elements": "any" if network.any_size else str(columns - 1),
        "input_layout": model_file.LAYOUT,
        "checksum": model_file.UNSEALED,
    }
    helper.set_model_props(model, described | dict(metadata))
    return model_file.seal(model.SerializeToString())


def check_export(network: Network, path: Path, groups: Sequence[Draws]) -> float:
    """How far the file is from torch: the median over draws of the difference in rate (dB) or in any matching score.

    Rates are compared, not phases, because rounding settles a tie between two equally good starts either way.
    """
    differences = []
    for links in (links for group in groups for links in group["links"]):
        problem = Problem(links.view(np.complex64)[..., 0].astype(complex), case=len(links) - 1)
        model = model_file.open_model(path, problem.case)
        noise = model.noise(links.shape[1], links.shape[2] - 1, seed=0)
        with torch.no_grad():
            expected = network(torch.tensor(links), *map(torch.tensor, noise.values()))
        reflection, scores = model.run(problem.links, problem.case, seed=0)
        if scores is None:
            apart = 0.0
        else:
            expected, apart = expected[0], np.abs(scores - expected[1].numpy()).max()
        both = (reflection, torch.view_as_complex(expected).numpy())
        ours, theirs = (problem.solution(np.exp(1j * np.angle(one))).sum_bits for one in both)
        differences.append(max(apart, abs(db_per_subcarrier(ours - theirs, links.shape[1]))))
    difference = float(np.median(differences))
    if not difference <= TOLERANCE:
        raise OSError(
            f"the exported graph differs from torch by {difference:.2g}; try other versions of torch and onnx"
        )
    return difference


def _narrow(values: np.ndarray, bits: int) -> tuple[np.ndarray, np.ndarray | None]:
    """A matrix as it is stored, and at 8 bits its rows' scales."""
    if bits == 16:
        return values.astype(np.float16), None
    scale = np.abs(values).max(1, keepdims=True) / 127 + np.finfo(np.float32).tiny
    return np.rint(values / scale).astype(np.int8), scale


def _store_narrow(graph: onnx.GraphProto, bits: int) -> None:
    """Replaces each large matrix by its narrow form, and nodes that widen it. The runtime runs those once."""
    for tensor in list(graph.initializer):
        values, name = numpy_helper.to_array(tensor), tensor.name
        if values.ndim == 2 and values.size >= NARROW_FROM:
            narrow, scale = _narrow(values, bits)
            tensor.CopyFrom(numpy_helper.from_array(narrow, f"{name}.half" if scale is None else f"{name}.byte"))
            widened = name if scale is None else f"{name}.unscaled"
            if scale is not None:
                graph.initializer.append(numpy_helper.from_array(scale, f"{name}.scale"))
                graph.node.insert(0, helper.make_node("Mul", [widened, f"{name}.scale"], [name]))
            graph.node.insert(0, helper.make_node("Cast", [tensor.name], [widened], to=onnx.TensorProto.FLOAT))
