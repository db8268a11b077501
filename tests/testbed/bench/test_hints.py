import pytest

from controller import InputError
from testbed.bench.file import load_bench, load_with_settings
from testbed.experiments.compare.variants import load_variants


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[loop]\ntracking = False", "true and false in lower case"),
        ("[surface]\nsettle_ms =\N{NO-BREAK SPACE}1", "invisible no-break space"),
        ("[surface]\n\N{ZERO WIDTH SPACE}rows = 4", "invisible zero width space"),
        ("[radios.source]\ntx_gain_db = \N{MINUS SIGN}20", "plain hyphen"),
        ("[scene]\ndestination_m = (2, 0, 0)", "square brackets"),
        ("[loop]\ngroups = None", "leave the key out"),
        ("[surface]\nsettle_ms = 5 ms  # slow", "the number alone"),
        ("[surface]\nrows: 4", "Put = between"),
        ("[surface]\nsettle_ms = 0,5", "decimals with a point"),
        ("[loop]\ncolour = 1", r"unknown key loop.colour; \[loop\] has .*deadline_ms"),
        ("listeners = []", "unknown key listeners; the top of the file has version, name"),
        ("[surface]\ncolums = 4", "nearest valid key is surface.columns"),
        ("[waveform]\ncarrier = 1e9", "nearest valid key is waveform.carrier_hz"),
        ("[radios.relay]\ntx_gain = 1", "nearest valid key is radios.relay.tx_gain_db"),
    ],
)
def test_a_slip_is_told_its_own_cure(tmp_path, text, message):
    (tmp_path / "bench.toml").write_text(text + "\n", encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_bench(tmp_path / "bench.toml")


def test_round_brackets_and_quotes_are_understood_on_the_command_line():
    assert load_with_settings(None, ["scene.destination_m=(2,0,0)"]).scene.destination_m == (2, 0, 0)
    places = load_variants(None, ["scene.destination_m=(2,0,0),(2,1,0)"])
    assert [each.bench.scene.destination_m for each in places] == [(2, 0, 0), (2, 1, 0)]
    assert [each.greedy for each in load_variants(None, ['solver.method="fast","greedy"'])] == [False, True]
    matchings = load_variants(None, ["solver.matching=best,none"])
    assert [each.bench.solver.matching for each in matchings] == ["best", "none"]
