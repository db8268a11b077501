"""From channels to a model that `solve` runs."""

import json

import numpy as np
import pytest

torch = pytest.importorskip("torch", reason="needs the train extra")

from matplotlib.figure import Figure  # noqa: E402

from controller import Channels, InputError, solve  # noqa: E402
from testbed.training import curves, data, paper, paper_tuned, unrolled  # noqa: E402
from testbed.training.export import check_export, export  # noqa: E402
from testbed.training.plan import make_plan  # noqa: E402
from testbed.training.train import train  # noqa: E402
from tests.controller.problems import value  # noqa: E402

TINY_PAIR = {"arch": "paper", "subcarriers": 2, "elements": 2, "draws": 100, "steps": 20, "batch": 8}


def save_channels(path, draws, subcarriers, elements):
    links = np.random.default_rng(0).normal(size=(3, draws, subcarriers, 2 * elements + 2)).view(complex)
    cascaded, direct = links[..., :-1], links[..., -1]
    np.savez(path, g_sr=direct[0], h_sir=cascaded[0], g_rd=direct[1], h_rid=cascaded[1], h_sid=cascaded[2])


def one_block(**options):
    return data.generate(next(data.blocks(make_plan(**options), None)))


@pytest.mark.parametrize(
    ("arch", "case", "source"),
    [
        ("unrolled", 1, ["--channels", "lab.npz", "--steps", 150]),
        ("paper", 2, ["--subcarriers", 4, "--elements", 6, "--draws", 2400, "--steps", 200, "--batch", 64]),
        ("paper-tuned", 2, ["--subcarriers", 4, "--elements", 6, "--draws", 1200, "--steps", 60, "--batch", 64]),
    ],
)
def test_a_tiny_model_learns_and_runs_through_solve(cli, tmp_path, arch, case, source):
    save_channels(tmp_path / "lab.npz", 240, 4, 6)
    done = cli("train", "--arch", arch, "--case", case, *source, "--out", "tiny.onnx", "--workers", 1, "--json")
    results = json.loads(done.stdout)
    assert results["loss_db"] < 0.8 * results["untrained_loss_db"]
    assert {file.name for file in tmp_path.iterdir()} == {"lab.npz", "tiny.onnx", "tiny.csv", "tiny.png"}
    points = curves.read_curves(tmp_path / "tiny.csv")
    assert points[-1].held_out < next(point for point in points if point.curve == points[-1].curve).held_out
    done = cli("solve", "lab.npz", "--method", "learned", "--case", case, "--bits", 2, "--model", "tiny.onnx", "--json")
    assert [np.shape(json.loads(line)["states"]) for line in done.stdout.splitlines()] == [(2, 6)] * 240


def test_an_interrupted_training_ends_on_the_same_file(tmp_path):
    plan, seen = make_plan(**TINY_PAIR), []
    train(plan, tmp_path / "whole.onnx", workers=1)

    def interrupt_at(*where):
        def progress(stage, done, _):
            seen.append((stage, done))
            if seen[-1] == where:
                raise KeyboardInterrupt

        return progress

    out = tmp_path / "parts.onnx"
    for where in (("generate", 2), ("train", 12)):
        with pytest.raises(KeyboardInterrupt):
            train(plan, out, workers=1, progress=interrupt_at(*where))
    assert not out.exists()
    with pytest.raises(InputError, match=r"parts\.checkpoint is left from a training with other options"):
        train(make_plan(**TINY_PAIR, seed=1), out, workers=1)
    train(plan, out, workers=1, progress=interrupt_at())
    assert seen.count(("generate", 1)) == seen.count(("train", 11)) == 1
    for suffix in (".onnx", ".csv"):
        assert out.with_suffix(suffix).read_bytes() == (tmp_path / f"whole{suffix}").read_bytes()


def test_draws_generated_on_dask_give_the_same_file(tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the cluster extra")
    plan = make_plan(**TINY_PAIR | {"steps": 2})
    train(plan, tmp_path / "here.onnx", workers=1)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster:
        train(plan, tmp_path / "there.onnx", scheduler=cluster.scheduler_address)
    assert (tmp_path / "here.onnx").read_bytes() == (tmp_path / "there.onnx").read_bytes()


def test_the_rate_that_training_sees_is_the_exported_graphs(tmp_path, monkeypatch):
    draws = data.take(one_block(scene="lab", subcarriers=6, elements=9), slice(1))
    network = unrolled.Unrolled(case=1)
    (tmp_path / "m.onnx").write_bytes(export(network, draws, {}))
    noise = np.random.default_rng(0).standard_normal((1, 2, 2, 6, unrolled.STARTS), np.float32)
    monkeypatch.setattr(torch, "randn", lambda *_: torch.tensor(noise))
    behind_db = network.losses({name: torch.tensor(values) for name, values in draws.items()})[1]["loss_db"].item()
    channels = Channels.from_links(draws["links"][0].view(np.complex64)[..., 0])
    bits = solve(channels, "learned", model=tmp_path / "m.onnx").sum_bits
    assert behind_db == pytest.approx(3.0103 * (draws["sum_bits"][0] - bits) / 6, abs=1e-3)


@pytest.mark.parametrize("case", [1, 2])
@pytest.mark.slow
def test_the_untrained_tuned_pair_is_the_alignment_and_trains_on_the_true_rate(tmp_path, case):
    draws = data.take(one_block(arch="paper-tuned", case=case, scene="lab", subcarriers=5, elements=6), slice(8))
    network = paper_tuned.TunedPair(case, 5, 6)
    (tmp_path / "m.onnx").write_bytes(export(network, draws, {}))
    exact, scored = [], []
    for links in draws["links"].view(np.complex64)[..., 0].astype(complex):
        answer = solve(Channels.from_links(links), "learned", case, model=tmp_path / "m.onnx")
        aligned = np.exp(-1j * np.angle((links[:2, :, :-1] * links[:2, :, -1:].conj()).sum(1)))
        np.testing.assert_allclose(answer.reflection, aligned, atol=1e-4)
        exact.append(value(links[[0, 1, -1]], case, aligned))
        scored.append(answer.sum_bits)
    seen = network.losses({name: torch.tensor(values) for name, values in draws.items()})[1]
    expected = 3.0103 / 5 * np.mean([draws["sum_bits"] - exact, np.subtract(exact, scored)], 1)
    assert [seen["tuned_beamforming_db"].item(), seen["tuned_matching_db"].item()] == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_the_check_passes_at_other_sizes_and_catches_other_weights(tmp_path):
    torch.manual_seed(0)
    traced, other = (data.take(one_block(case=2, subcarriers=n, elements=m), slice(5)) for n, m in ((1, 1), (7, 12)))
    network = unrolled.Unrolled(case=2)
    (tmp_path / "m.onnx").write_bytes(export(network, traced, {}))
    assert check_export(network, tmp_path / "m.onnx", [other]) < 1e-3
    network.steps[-1].bias.data[:, 1] += 0.1
    with pytest.raises(OSError, match="differs from torch"):
        check_export(network, tmp_path / "m.onnx", [other])


def test_the_check_allows_a_tie_between_starts(tmp_path):
    """Every start reaches the best for a weak flat first hop, and leaves the strong second hop wherever it is."""
    links = np.random.default_rng(0).normal(size=(20, 2, 8, 9, 2)).astype(np.float32)
    links[:, 0] = links[:, 0, :1] / 100
    network = unrolled.Unrolled(case=1)
    (tmp_path / "m.onnx").write_bytes(export(network, {"links": links}, {}))
    assert check_export(network, tmp_path / "m.onnx", [{"links": links}]) < 1e-5


def test_held_out_draws_are_the_last_sixth_of_each_size():
    blocks = [{"links": np.zeros((12, size)), "id": np.arange(12) + 12 * index} for index, size in enumerate((1, 2, 1))]
    training, held_out = data.split(blocks)
    assert [group["id"].tolist() for group in held_out] == [[32, 33, 34, 35], [22, 23]]
    assert [group["id"].tolist() for group in training] == [[*range(12), *range(24, 32)], [*range(12, 22)]]


def test_the_pair_has_the_papers_layers():
    assert paper.widths(1, 4, 64) == ([8 + 256, 2560, 2560, 2560, 16], [16 * 65**2 + 256, 3840, 3840, 3840, 256])
    matrices = [weights for weights in paper.PaperPair(2, 3, 2, 1.0).parameters() if weights.dim() == 2]
    assert sum(map(torch.numel, matrices)) == paper.weight_count(2, 3, 2)
    tuned = [weights for weights in paper_tuned.TunedPair(2, 3, 2).parameters() if weights.dim() == 2]
    assert [weights.shape for weights in tuned] == [weights.shape for weights in matrices]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"arch": "paper", "elements": 128}, r"has 2,22\d,\d{3},\d{3} weights"),
        ({"arch": "paper-tuned", "elements": 128}, r"has 2,22\d,\d{3},\d{3} weights"),
        ({"draws": 10**12}, "lower --draws"),
        ({"batch": 10**9}, "lower --batch"),
        ({"draws": 5}, "12 draws or more"),
        ({"arch": "resnet"}, "unrolled, paper, paper-tuned"),
        ({"labels": "best"}, "unknown method"),
        ({"scene": "office"}, "--scene office"),
        ({"stored": [Channels.from_links(np.ones((2, 2, 2)))] * 20, "case": 2}, "h_sid"),
        ({"stored": [Channels.from_links(np.ones((2, 2, 2)))] * 20, "elements": 2}, "leave out"),
    ],
)
def test_bad_options_are_refused_before_any_work(tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        train(make_plan(**options), tmp_path / "m.onnx")
    assert not any(tmp_path.iterdir())


def test_a_users_file_is_not_replaced_by_curves(tmp_path):
    (tmp_path / "lab.csv").write_text("mine")
    with pytest.raises(InputError, match=r"would replace .*lab\.csv"):
        train(make_plan(**TINY_PAIR), tmp_path / "lab.onnx")


def test_a_bench_file_gives_its_scene_and_size(tmp_path):
    (tmp_path / "b.toml").write_text("[waveform]\nsubcarriers = 12\n[surface]\nrows = 3\n[scene]\ntaps = 5\n")
    plan = make_plan(scene=str(tmp_path / "b.toml"))
    assert (plan.subcarriers, plan.elements, plan.scene.taps) == (12, 24, 5)


def test_the_shipped_curves_are_drawn_and_fall():
    figure = Figure()
    rows = curves.draw_shipped(figure)
    assert [len(axes.lines) for axes in figure.axes] == [4] * 5
    for curve in curves.TITLES:
        for case in (1, 2):
            values = [row["held_out"] for row in rows if (row["curve"], row["case"]) == (curve, case)]
            assert values[-1] < values[0]
