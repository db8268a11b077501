import io
import struct
import zipfile
from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller import InputError
from testbed.channel_files import read_channels
from testbed.channel_files.axes import arrange
from tests.testbed.channel_files.samples import (
    NAMES,
    SAVERS,
    Trap,
    cells,
    gains,
    save_npz,
    save_v5,
    save_v7,
    save_v73,
    struct_array,
)

every_format = pytest.mark.parametrize("save", SAVERS)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "channels"


def assert_holds(draws, expected):
    for name in NAMES:
        assert np.array_equal([getattr(channels, name) for channels in draws], expected[name])


def reorder(values, order):
    """From (K, N, M) and (K, N); an axis that `order` leaves out must have length 1."""
    short = order.replace("m", "")
    return {name: np.einsum(f"knm->{order}" if a.ndim == 3 else f"kn->{short}", a) for name, a in values.items()}


@every_format
@pytest.mark.parametrize(
    ("sizes", "order"),
    [
        *(((1, 4, 6), order) for order in ("nm", "mn", "knm", "mnk")),
        *(((1, 1, 6), order) for order in ("nm", "mn", "m")),
        *(((1, 4, 1), order) for order in ("nm", "mn", "n")),
        *(((3, n, 6), order) for n in (1, 3, 4) for order in ("knm", "mnk")),
        ((1, 1, 1), ""),
        ((3, 4, 1), "kn"),
    ],
)
def test_axes_are_found_from_the_shapes(path, save, sizes, order):
    save(path, reorder(gains(*sizes), order))
    assert_holds(read_channels(path), gains(*sizes))


@every_format
def test_each_variable_may_lie_its_own_way_among_other_variables(path, save):
    values = gains(1)
    one = {name: array[0] for name, array in values.items()}
    one |= {"g_sr": one["g_sr"][:, None], "g_rd": one["g_rd"][None], "h_rid": one["h_rid"].T}
    save(path, {**one, "notes": "bench 2", "axes": np.eye(2), "N": 99, "noise_power_w": 0.5})
    assert_holds(draws := read_channels(path), values)
    assert draws[0].noise_power_w == 0.5


@every_format
@pytest.mark.parametrize(
    "convert", [np.complex64, np.real, lambda a: np.float32(a.real), lambda a: np.int16(9 * a.real)]
)
def test_single_precision_real_and_whole_numbers(path, save, convert):
    values = {name: convert(array) for name, array in gains().items()}
    save(path, values)
    assert_holds(read_channels(path), values)


@every_format
def test_a_square_matrix_is_ambiguous_until_the_option_or_the_file_settles_it(path, save):
    values = gains(1, 4, 4)
    save(path, reorder(values, "mn"))
    with pytest.raises(InputError, match=r"ambiguous.*--axes nm .*--axes mn"):
        read_channels(path)
    assert_holds(read_channels(path, "mn"), values)
    save(path, {**reorder(values, "mn"), "axes": "mn"})
    assert_holds(read_channels(path), values)


@every_format
def test_draws_last_is_matlabs_habit_and_n_settles_it_anywhere(path, save, caplog):
    save(path, reorder(gains(), "nmk"))
    if save is save_npz:
        with pytest.raises(InputError, match="ambiguous"):
            read_channels(path)
    else:
        assert_holds(read_channels(path), gains())
        assert "ambiguous; taking nmk" in caplog.text
    save(path, {**reorder(gains(), "kmn"), "N": 4})
    assert_holds(read_channels(path), gains())


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(st.tuples(*[st.integers(1, 3)] * 3), st.permutations("knm").map("".join))
def test_a_declared_order_is_always_right_and_a_usual_one_is_never_misread(sizes, order):
    values = gains(*sizes)
    np.testing.assert_equal(arrange(reorder(values, order), order), values)
    try:
        found = arrange(reorder(values, order), None) if order[1] != "k" else values
    except InputError as error:
        assert "ambiguous" in str(error)
    else:
        np.testing.assert_equal(found, values)


@pytest.mark.parametrize("save", [save_v5, save_v73])
def test_nested_structs_and_the_users_own_names(path, save):
    save(path, {"lab": {"monday": gains(), "note": "x"}, "noise_power_w": 2.0})
    assert_holds(read_channels(path), gains())
    save(path, {"monday": gains(), "tuesday": gains(seed=1)})
    with pytest.raises(InputError, match=r"monday\.g_sr or tuesday\.g_sr; choose with --var"):
        read_channels(path)
    assert_holds(read_channels(path, names={name: f"tuesday.{name}" for name in NAMES}), gains(seed=1))
    save(path, {name.upper(): array for name, array in gains().items()})
    assert_holds(read_channels(path), gains())


@every_format
@pytest.mark.parametrize(
    ("direct", "cascaded", "axes"),
    [
        ((1, 1, 1, 4), (1, 1, 4, 6), None),
        ((4,), (1, 4, 1, 1, 6), None),
        ((4,), (4, 1, 6), None),
        ((4, 1, 1), (4, 1, 6), None),
        ((4, 1), (4, 1, 6), "nm"),
        ((4, 1), (1, 1, 4, 6), "knm"),
        ((3, 1, 4), (3, 1, 1, 4, 6), "knm"),
    ],
)
def test_axes_of_length_one_are_passed_over(path, save, direct, cascaded, axes):
    values = gains(3 if 3 in direct else 1)
    save(path, {name: array.reshape(direct if array.ndim == 2 else cascaded) for name, array in values.items()})
    if direct == (4,) and len(cascaded) == 3 and save is not save_npz:
        axes = "nm"  # MATLAB has no vectors, so this could be 4 draws of one subcarrier
    assert_holds(read_channels(path, axes), values)


def test_one_subcarrier_is_never_assumed_in_silence(path, caplog):
    save_npz(path, gains(4, 1, 6))
    assert len(read_channels(path)) == 4
    assert "4 draws x 1 subcarriers x 6 elements. Settle it with --axes knm, or else --axes nkm" in caplog.text


@pytest.mark.parametrize("save", [save_v5, save_v7, save_v73])
@pytest.mark.parametrize("sizes", [(3, 4, 6), (4, 4, 6), (6, 4, 6), (1, 4, 6), (3, 1, 6), (3, 4, 1)])
@pytest.mark.parametrize(
    "keep",
    [
        lambda values: {name: cells(array) for name, array in values.items()},
        lambda values: {name: cells([draw.T for draw in array]) for name, array in values.items()},
        lambda values: values | {name: cells(values[name]) for name in ("h_sir", "h_rid", "h_sid")},
        lambda values: {"draws": struct_array(values)},
        lambda values: {
            "lab": {"runs": cells([{n: a[k] for n, a in values.items()} for k in range(len(values["g_sr"]))])}
        },
    ],
)
@pytest.mark.slow
def test_draws_in_cells_and_struct_arrays(path, save, sizes, keep):
    save(path, keep(gains(*sizes)))
    if sizes == (3, 1, 6) and "g_sr" in (kept := keep(gains(*sizes))) and kept["g_sr"].dtype != object:
        assert read_channels(path)[0].subcarriers == 3  # a cell for each subcarrier, beside one plain vector
    else:
        assert_holds(read_channels(path), gains(*sizes))


@pytest.mark.parametrize("save", [save_v7, save_v73])
def test_square_draws_unlike_draws_and_powers_in_a_struct_array(path, save):
    values = gains(3, 4, 4)
    save(path, {"s": struct_array(values | {"noise_power_w": [1.0, 2.0, 3.0]})})
    with pytest.raises(InputError, match="ambiguous"):
        read_channels(path)
    assert_holds(draws := read_channels(path, "nm"), values)
    assert [channels.noise_power_w for channels in draws] == [1, 2, 3]
    save(path, values | {"h_sir": cells([np.ones((4, 4)), np.ones((2, 8))])})
    with pytest.raises(InputError, match=r"element 2 of h_sir has shape \(2, 8\)"):
        read_channels(path)


def test_powers_come_from_the_file_or_the_caller_and_raw_gains_draw_a_warning(path, caplog):
    save_npz(path, {**{name: 1e-5 * a for name, a in gains().items()}, "source_power_w": [1, 2, 3]})
    assert [channels.source_power_w for channels in read_channels(path, noise_power_w=1e-12)] == [1, 2, 3]
    assert not caplog.text
    read_channels(path)
    assert "raw gains" in caplog.text


@every_format
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"h_rid": None}, "no variable h_rid; the file holds .*g_rd"),
        ({"h_rid": "text"}, "h_rid is text"),
        ({"g_rd": np.ones((3, 5))}, r"g_rd has shape \(3, 5\).* 3 draws x 4 subcarriers"),
        ({"g_sr": np.ones(5)}, "do not agree"),
        ({"g_sr": np.ones((0, 0))}, "g_sr is empty"),
        ({"h_sir": np.ones((2, 2, 2, 2))}, "three axes at most"),
        ({"g_rd": np.where(np.arange(12).reshape(3, 4) == 6, np.nan, 1)}, r"draw 1 .*g_rd\[2\] is NaN"),
        ({"noise_power_w": -90}, "noise_power_w must be one positive number"),
        ({"noise_power_w": np.ones(2)}, "one for each draw"),
    ],
)
def test_a_bad_variable_is_named(path, save, change, message):
    save(path, {name: value for name, value in (gains() | change).items() if value is not None})
    with pytest.raises(InputError, match=f"channels: .*{message}"):
        read_channels(path)


@every_format
def test_a_file_cut_anywhere_is_refused(path, save):
    save(path, {name: array for name, array in gains().items() if name != "h_sid"})
    whole = path.read_bytes()
    for length in range(0, len(whole) - 8, len(whole) // 40):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError):
            read_channels(path)


@pytest.mark.parametrize("save", [save_v5, save_v7])
def test_a_cut_in_a_variable_that_is_not_needed_is_refused_too(path, save):
    save(path, {**gains(), "other": np.random.default_rng(0).random(999), "noise_power_w": 1e-3})
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(InputError, match="cut short"):
        read_channels(path)


@every_format
@pytest.mark.slow
def test_a_damaged_file_is_read_or_refused_but_never_crashes(path, save):
    save(path, gains(1, 2, 3) if save is save_npz else {"s": struct_array(gains(2, 2, 3))})
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for _ in range(300):
        damaged = bytearray(whole)
        damaged[rng.integers(len(whole))] = rng.integers(256)
        path.write_bytes(damaged)
        with suppress(InputError):
            assert np.isfinite(read_channels(path)[0].links).all()


def test_an_object_array_is_never_unpickled(path):
    save_npz(path, {**gains(), "extra": np.array([Trap()]), "N": np.array(Trap())})
    assert_holds(read_channels(path), gains())
    save_npz(path, {**gains(), "h_sir": np.array([Trap()])})
    with pytest.raises(InputError, match="h_sir is an object array"):
        read_channels(path)
    save_v5(path, {**gains(), "h_sir": np.array([1.0, "a"], object)})
    with pytest.raises(InputError, match="element 2 of h_sir is text"):
        read_channels(path)


def enormous_npz(path, values):
    save_npz(path, values)
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("h_sir.npy", header.getvalue())


def enormous_v5(path, values, nested=False):
    values = {**values, "h_sir": np.ones((7, 9))}
    save_v5(path, {"s": values} if nested else values)
    path.write_bytes(path.read_bytes().replace(struct.pack("=2i", 7, 9), struct.pack("=2i", 10**6, 10**6)))


def enormous_field(path, values):
    enormous_v5(path, values, nested=True)


def enormous_v73(path, values):
    save_v73(path, values)
    with h5py.File(path, "a") as file:
        file.create_dataset("h_sir", (10**6, 10**6), "f8", chunks=(8, 8))


@pytest.mark.parametrize("save", [enormous_npz, enormous_v5, enormous_field, enormous_v73])
def test_an_enormous_array_is_refused_unread(path, save):
    save(path, {name: array for name, array in gains().items() if name != "h_sir"})
    with pytest.raises(InputError, match=r"declares the shape \(1000000, 1000000\), over the limit"):
        read_channels(path)
