"""The model format: users' own graphs, damaged files, and the shipped files."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from controller import Channels, InputError, solve
from controller.learning.model_file import open_model, shipped_folder

onnx = pytest.importorskip("onnx", reason="needs the train extra")

SAMPLE = Path(__file__).with_name("sample_v1.onnx")
CHANNELS = Channels.from_links(np.random.default_rng(0).normal(size=(3, 4, 8)).view(complex))
METADATA = {
    "ris_testbed_format": "1",
    "case": "1",
    "subcarriers": "4",
    "elements": "3",
    "input_layout": "links[case + 1, subcarriers, elements + 1, re/im]",
}
FIRST_ROW = """own (float[2, 4, 4, 2] links) => (float[2, 3, 2] reflection) {
    first = Constant <value_int = 0> ()
    elements = Constant <value_ints = [0, 1, 2]> ()
    row = Gather <axis = 1> (links, first)
    reflection = Gather <axis = 1> (row, elements)
}"""


def write(path, graph=FIRST_ROW, **changes):
    model = onnx.parser.parse_model('<ir_version: 8, opset_import: ["": 17]>' + graph)
    onnx.helper.set_model_props(model, {key: value for key, value in (METADATA | changes).items() if value})
    onnx.save(model, path)
    return path


def refusal(path, channels=CHANNELS, case=1):
    with pytest.raises(InputError) as caught:
        solve(channels, "learned", case, model=path)
    assert path.name in str(caught.value)
    return str(caught.value)


def test_the_answer_is_the_graphs_own(tmp_path):
    answer = solve(CHANNELS, "learned", model=write(tmp_path / "own.onnx"))
    expected = CHANNELS.links[:2, 0, :3]
    assert np.allclose(answer.reflection, expected / abs(expected), atol=1e-6)


def test_weights_are_read_from_beside_the_model_and_again_when_they_change(tmp_path, monkeypatch):
    def save(folder, value):
        model = onnx.load(
            write(
                tmp_path / "plain.onnx",
                "own (float[2, 4, 4, 2] links) => (float[2, 3, 2] reflection) {reflection = Neg (w)}",
            )
        )
        model.graph.initializer.append(onnx.numpy_helper.from_array(np.tile(np.float32(value), (2, 3, 1)), "w"))
        (folder / "w.data").unlink(missing_ok=True)
        onnx.save(model, folder / "own.onnx", save_as_external_data=True, location="w.data", size_threshold=0)

    (tmp_path / "new").mkdir()
    save(tmp_path / "new", (-1, 0))
    save(tmp_path, (1, 0))
    monkeypatch.chdir(tmp_path)
    path = Path("new/own.onnx")
    assert np.allclose(solve(CHANNELS, "learned", model=path).reflection, 1)
    Path("w.data").replace("new/w.data")
    assert np.allclose(solve(CHANNELS, "learned", model=path).reflection, -1)
    Path("new/w.data").write_bytes(b"cut")
    assert "copy the two files together" in refusal(path)
    Path("new/w.data").unlink()
    assert "w.data, which is missing" in refusal(path)


@pytest.mark.parametrize(("ir", "opset", "words"), [(8, 99, "uses opset 99"), (99, 17, "uses IR version: 99")])
def test_a_model_newer_than_the_runtime_is_not_called_damaged(tmp_path, ir, opset, words):
    model = onnx.load(path := write(tmp_path / "own.onnx"))
    model.ir_version, model.opset_import[0].version = ir, opset
    onnx.save(model, path)
    assert words in refusal(path) and "damaged" not in refusal(path)


def test_a_file_that_changes_is_read_again(tmp_path):
    path = write(tmp_path / "own.onnx")
    solve(CHANNELS, "learned", model=path)
    assert "elements = 30" in refusal(write(path, elements="30"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"case": "2"}, "case = 2 and this problem has 1"),
        ({"subcarriers": "5"}, "subcarriers = 5 and this problem has 4"),
        ({"elements": "64"}, "elements = 64 and this problem has 3"),
        ({"elements": "many"}, "`elements` is 'many'"),
        ({"case": None}, "`case` is missing"),
        ({"ris_testbed_format": None}, "a model for ris-testbed?"),
        ({"ris_testbed_format": "2"}, "upgrade"),
        ({"input_layout": "elements first"}, "`input_layout`"),
        ({"graph": FIRST_ROW.replace("links", "x")}, "must take `links`"),
        ({"graph": FIRST_ROW.replace("float", "double")}, "float32"),
        ({"graph": FIRST_ROW.replace("links)", "links, float[k] noise)", 1)}, "axis of `noise`"),
        ({"graph": FIRST_ROW.replace("[2, 4, 4, 2]", "[2, 9, 4, 2]")}, "failed on these channels"),
        ({"graph": FIRST_ROW.replace("[0, 1, 2]", "[0, 1]").replace("3, 2]", "2, 2]")}, "not (2, 3, 2)"),
        ({"graph": FIRST_ROW.replace("reflection =", "x =").replace("}", "reflection = Log(x) }")}, "NaN"),
    ],
)
def test_a_mismatch_is_refused_by_name(tmp_path, changes, words):
    assert words in refusal(write(tmp_path / "own.onnx", **changes))


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    assert "check the model's path" in refusal(tmp_path / "absent.onnx")
    assert "not an ONNX file" in refusal(tmp_path)


def test_any_cut_or_flipped_bit_is_refused(tmp_path):
    data, rng = SAMPLE.read_bytes(), np.random.default_rng(0)
    damaged = [b"", b"version https://git-lfs", data.replace(b"\n", b"\r\n")]
    for place in rng.integers(len(data), size=60):
        damaged += [data[:place], data[:place] + bytes([data[place] ^ 1 << place % 8]) + data[place + 1 :]]
    for index, content in enumerate(damaged):
        path = tmp_path / f"{index}.onnx"
        path.write_bytes(content)
        assert re.search("damaged|metadata key", refusal(path))


def test_a_version_1_file_still_opens():
    links = np.array([[[1, 1j, -2, 1]], [[3j, 1, 1, -1j]]])
    assert solve(Channels.from_links(links), "learned", model=SAMPLE).sum_bits == pytest.approx(np.log2(1 + 5**2))


def test_the_shipped_files_are_small_hold_no_path_and_match_their_readme():
    files = sorted(shipped_folder().glob("*.onnx"))
    names = [f"{arch}-case{case}" for arch in ("paper", "paper-tuned", "unrolled") for case in (1, 2)]
    assert [file.stem for file in files] == names
    assert sum(file.stat().st_size for file in shipped_folder().iterdir()) <= 10e6
    readme = (shipped_folder() / "README.md").read_text(encoding="utf-8")
    for file in files:
        assert not re.search(rb"\w{3}\.py\b|site-packages", file.read_bytes())
        results = json.loads(open_model(file, 1).session.get_modelmeta().custom_metadata_map["results"])
        row = next(line for line in readme.splitlines() if line.startswith(f"| `{file.name}`"))
        assert all(f" {results[key]:.3f} |" in row for key in ("loss_db", "untrained_loss_db", "random_loss_db"))


def test_a_network_that_normalises_its_input_serves_a_plain_link(tmp_path):
    graph = FIRST_ROW.replace(
        "reflection = Gather <axis = 1> (row, elements)",
        "gains = Gather <axis = 1> (row, elements)\n sizes = Abs (gains)\n reflection = Div (gains, sizes)",
    )
    link = Channels.single_link(np.ones(4), np.full((4, 3), 2 - 1j))
    answer = solve(link, "learned", model=write(tmp_path / "own.onnx", graph))
    assert answer.reflection == pytest.approx(np.full((1, 3), np.exp(-0.25j * np.pi)))


def test_a_wrong_number_of_elements_names_the_loops_groups(tmp_path):
    assert "set loop.groups = 3" in refusal(write(tmp_path / "own.onnx"), Channels.from_links(np.ones((2, 4, 9))))
