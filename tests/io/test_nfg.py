import json
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsne import InputError, read_nfg

SAMPLE = 'NFG 1 R "A \\"game\\"" { "Row" "Column" } { { "up" "down" } { "left" "right" } } "two\nlines"\n'
SAMPLE += '{ { "" 2, 1 } { "b" 1 0 } { "" 4 0 } { "" 6/2, 1.0 } }\n1 2 3 4\n'


@st.composite
def files(draw):
    counts = draw(st.lists(st.integers(1, 3), min_size=2, max_size=3))
    number = st.one_of(st.fractions(-9, 9, max_denominator=9), st.floats(-1e6, 1e6), st.integers(-9, 9)).map(
        str
    )
    outcomes = draw(
        st.lists(st.lists(number, min_size=len(counts), max_size=len(counts)), min_size=1, max_size=4)
    )
    outcomes, comma = [["0"] * len(counts), *outcomes], draw(st.sampled_from([" ", ", ", "\r\n"]))
    expected, chosen = np.zeros((len(counts), *counts)), []
    for backwards in np.ndindex(*counts[::-1]):
        chosen.append(draw(st.integers(0, len(outcomes) - 1)))
        expected[(slice(None), *backwards[::-1])] = [
            float(Fraction(payoff)) for payoff in outcomes[chosen[-1]]
        ]
    named = " ".join("{" + ' "} same"' * count + "}" for count in counts)
    head = (
        'NFG 1 D "{" {'
        + ' "p"' * len(counts)
        + "} {"
        + draw(st.sampled_from([named, " ".join(map(str, counts))]))
        + "}"
    )
    listed = (
        "{"
        + "".join('{"x" ' + comma.join(each) + "}" for each in outcomes[1:])
        + "}"
        + " ".join(map(str, chosen))
    )
    body = draw(st.sampled_from([listed, " ".join(comma.join(outcomes[k]) for k in chosen)]))
    return " ".join([head, draw(st.sampled_from(["", '"a 1 {\n comment"'])), body]), expected


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("nfg") / "game.nfg"


@given(files(), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_generated_files_read_back(path, file, encoding):
    path.write_bytes(file[0].encode(encoding))
    np.testing.assert_array_equal(read_nfg(path).rewards(0, [0])[0], file[1])


@settings(max_examples=300)
@given(
    st.integers(0, len(SAMPLE)),
    st.integers(0, 6),
    st.one_of(st.binary(max_size=3), st.text('{}"/\\ 09e-', max_size=4).map(str.encode)),
)
def test_a_damaged_file_is_read_or_refused_by_name(path, start, length, insert):
    path.write_bytes(SAMPLE[:start].encode() + insert + SAMPLE[start + length :].encode())
    try:
        assert read_nfg(path).rewards(0, [0]).isfinite().all()
    except InputError as error:
        assert "game.nfg" in str(error)


def test_every_truncation_is_refused(path):
    for end in range(len(SAMPLE) - 1):
        path.write_text(SAMPLE[:end])
        with pytest.raises(InputError, match="line [1-4]"):
            read_nfg(path)


def test_a_huge_claim_is_refused_before_any_work(path):
    path.write_text('NFG 1 R "" { "a" "b" } { 1000000 1000000 } 1 2')
    with pytest.raises(InputError, match="1,000,000,000,000 entries"):
        read_nfg(path)


def test_strategies_by_name_and_the_choice_of_leader(path, cli):
    path.write_text(SAMPLE)
    assert cli("solve", path) == {
        "value": 3.5,
        "bound": 3.5,
        "leader": {"up": 0.5, "down": 0.5},
        "followers": {"Column": {"left": 0, "right": 1}},
    }
    assert cli("solve --leader Column", path) == cli("solve --leader 2", path)
    assert "Column commits to  left: 1" in cli("solve --leader 2", path, text=True)
    assert "Did you mean 'Column'" in cli("solve --leader column", path, fails=True)


def test_gambits_own_files(outside, cli):
    for game in json.loads((outside / "nfg" / "expected.json").read_text()):
        for ties in {"optimistic", "pessimistic"} & game.keys():
            found = cli(f"solve --ties {ties}", outside / "nfg" / game["file"])
            assert found["bound"] == pytest.approx(
                game[ties], abs=1e-6 if len(game["shape"]) == 2 else 1e-3
            ), game
            assert found["value"] == pytest.approx(game[ties], abs=1e-3), game
