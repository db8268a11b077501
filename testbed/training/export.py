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
HALF_FROM = 2**14  # a matrix with this many weights is stored as float16
TOLERANCE = 1e-3


def export(network: Network, example: Draws, metadata: Mapping[str, str]) -> bytes:
    """The sealed file. Large matrices are rounded to float16, in `network` too, so that the two stay the same."""
    network.eval()
    for weights in network.parameters():
        if weights.dim() == 2 and weights.numel() >= HALF_FROM:
            weights.data = weights.data.half().float()
    links = torch.tensor(example["links"][0])
    rows, subcarriers, columns, _ = links.shape
    noise = torch.ones([subcarriers if isinstance(axis, str) else axis for axis in network.noise_axes])
    free_axes = {
        "links": {1: "subcarriers", 2: "elements_and_direct"},
        "noise": {index: axis for index, axis in enumerate(network.noise_axes) if isinstance(axis, str)},
        "reflection": {1: "elements"},
    }
    traced = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the tracing exporter is deprecated; its successor needs onnxscript
        torch.onnx.export(
            network,
            (links, noise),
            traced,  # type: ignore[arg-type]
            dynamo=False,
            opset_version=OPSET,
            input_names=["links", "noise"],
            output_names=list(network.outputs),
            dynamic_axes=free_axes if network.any_size else None,
        )
    model = onnx.load_from_string(traced.getvalue())
    model.ir_version, model.producer_name, model.producer_version = IR_VERSION, "ris-testbed", ""
    helper.strip_doc_string(model)  # they can hold stack traces
    _halve(model.graph)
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
        noise = model.noise(links.shape[1], links.shape[2] - 1, seed=0)["noise"]
        with torch.no_grad():
            expected = network(torch.tensor(links), torch.tensor(noise))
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


def _halve(graph: onnx.GraphProto) -> None:
    for tensor in graph.initializer:
        values = numpy_helper.to_array(tensor)
        if values.ndim == 2 and values.size >= HALF_FROM:
            name = tensor.name
            tensor.CopyFrom(numpy_helper.from_array(values.astype(np.float16), f"{name}.half"))
            graph.node.insert(0, helper.make_node("Cast", [tensor.name], [name], to=onnx.TensorProto.FLOAT))
