import gzip
from collections import Counter
from fractions import Fraction
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import moments
from benchmarks.bench_reading import library, problem_of, with_linear_objective, write_by_scip
from moments.algebra.rational import RationalPolynomial
from moments.io import lp_tokens
from moments.io.lp_file import read_lp
from moments.io.problem_file import read_problems
from moments.model.reading import read_problem

BLEND = (Path(__file__).parents[2] / "examples" / "blend.lp").read_text()


def content(problem):
    equalities = Counter(frozenset({h, -h}) for h in problem.equalities)
    return problem.sense, problem.objective, Counter(problem.inequalities), equalities, problem.integers


def assert_means(text, objective, constraints, *, is_pip=False, sense=1, integers=None):
    read = problem_of(read_lp(text, "model", is_pip=is_pip))
    meant = read_problem(objective, constraints, read.names, sense=sense, integers=integers)
    assert content(read) == content(meant)


def test_the_objectives_brackets_count_half_and_a_constraints_in_full():
    text = "min\n o: x + 7 - [ 2 x ^ 2 + 6 x * y ] / 2\ns.t.\n c: -[x^2 - 3 y*y] + 0.1x >= -1e1\nend"
    assert_means(text, "x + 7 - x^2 - 3x y", ["-x^2 + 3y^2 + 0.1x >= -10", "x >= 0", "y >= 0"])


def test_bounds_and_their_defaults():
    text = """MAXIMIZE a + b + c + d + e + f + g + h
        BOUNDS
        a FREE
        b <= 4
        -inf <= c <= +INFINITY
        d = 2
        3 >= e >= -1e30
        f >= 1  f >= -2
        -5 <= g <= 5
        BINARY g
        GENERAL h
        END"""
    bounds = ["0 <= b <= 4", "2 <= d <= 2", "e <= 3", "f >= -2", "0 <= g <= 1", "h >= 0"]
    assert_means(text, "a + b + c + d + e + f + g + h", bounds, sense=-1, integers="g h")


def test_a_negative_upper_bound_keeps_the_lower_one_and_warns():
    with pytest.warns(UserWarning, match="default lower bound"):
        assert_means("min x\nbounds\nx <= -1\nend", "x", ["0 <= x <= -1"])


def test_constraints_as_people_type_them():
    text = """\\ a remark
        Minimise:
          cost : 2x+3*y   \\ another
        Subject To:
          x + y
             - z
             => 1
          first one : 1 < x - y < 2
          3 >= x² + y
          x ≥ 2 y − 1
          2: x*y == 1
        End""".replace("first one", "first-one")
    constraints = ["x + y - z >= 1", "1 <= x - y <= 2", "3 >= x^2 + y", "x >= 2y - 1", "x y = 1"]
    assert_means(text, "2x + 3y", [*constraints, "x >= 0", "y >= 0", "z >= 0"])


def test_names_are_kept_as_typed_even_if_they_look_like_headings():
    text = "min\n bin + x(1,a) + y[2] + end.1 + é#/b\nst\n bounds: bin >= 1\nbounds\nbin <= 3\ngeneral\n bin\nend"
    arguments = read_lp(text, "model", is_pip=False)
    assert arguments["variables"] == ["bin", "x(1,a)", "y[2]", "end.1", "é#/b"]
    assert (arguments["integers"], arguments["bounds"]["bin"], len(arguments["constraints"])) == (
        ["bin"],
        (0, 3),
        1,
    )


@pytest.mark.parametrize(
    ("name", "lines", "message"),
    [
        ("gen", "binaries\ngen\nx", "line 6: gen could be a heading or the variable"),
        ("bin", "generals\nbin\nx", "line 6: bin could be a heading or the variable"),
        ("bin", " generals\n bin\n x", "line 6: bin could be a heading or the variable"),
        ("end", "generals\nend", "line 7: there is more text after End"),
    ],
)
def test_a_word_that_could_be_a_heading_or_an_integer_is_refused(name, lines, message):
    with pytest.raises(moments.InputError, match=message):
        read_lp(f"max\n x + {name}\nst\n x + {name} <= 7.5\n{lines}\nend", "model", is_pip=False)


def test_pip_products_may_run_over_lines():
    text = "min\n x^3 y - 2 x\n y y\nst\n c: x y + x * y^2 <= 4\n x^0 + y = 2\nbounds\nx free\ny free\nend"
    assert_means(text, "x^3 y - 2x y^2", ["x y + x y^2 <= 4", "1 + y = 2"], is_pip=True)


@pytest.mark.parametrize("is_pip", [False, True])
@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("SOS\n s1: S1:: x:1 y:2", "line 5: the section SOS is not supported"),
        ("Semi-Continuous\n x", "line 5: the section Semi-Continuous"),
        ("Lazy Constraints\n x <= 1", "line 5: the section Lazy Constraints"),
        ("General Constraints\n g: x = MAX ( y , 1 )", "line 5: the section General Constraints"),
        ("Ranges\n x + y <= 1", "line 5: Ranges is no supported section"),
        ("Bounds\n x <= 1\nBinarys\n x", "line 7: Binarys is no supported section"),
        ("General\n x\nBinarys\n y", "line 7: expected a variable of the problem"),
        ("Maximize\n y", "line 5: there can be only one objective"),
        ("c: x = 1 -> y >= 1", "line 5: (indicator|expected a variable)"),
        ("x/2 + y <= 1", "line 5: .*'/'"),
        ("2 (x + y) <= 1", r"line 5: .*'\('"),
        ("1,5 x <= 1", "line 5: .*','"),
        ("x <= 1;", "line 5: .*lp_solve"),
        ("x^0.5 <= 1", "line 5: an exponent must be a whole number"),
        ("x^101 <= 1", "line 5: .*the limit"),
        ("1e99999 x <= 1", "line 5: .*limited"),
        ("nan x <= 1", "line 5: expected a variable"),
        ("x >= y\n + z <= 1", "line 6: this may continue"),
        ("x >= 1 y <= 2", "line 5: a range"),
        ("[ x^2 <= 1", r"line 5: expected \+, - or \]"),
        ("sin(x) <= 1", r"sin\(x\) is not a polynomial"),
        ("Bounds\n x, y >= 1", "line 6"),
        ("End\n x <= 1", "line 6: there is more text after End"),
    ],
)
def test_what_is_not_understood_is_refused_with_its_line(lines, message, is_pip):
    with pytest.raises(moments.InputError, match=message):
        read_lp(f"min\n x + y\nst\n x + y >= 1\n{lines}\nend\n", "model", is_pip=is_pip)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no objective"),
        ("min x", "line 1: the file stops without End"),
        ("x + y\nend", "line 1: .*opens with Minimize"),
        ("min [ x^2 ]\nend", "line 1: .*followed by / 2"),
        ("min x\nst\nx y >= 1\nend", "line 3: expected <="),
        ("min x\nx >= 1\nend", "line 2: .*Subject To"),
        ("min multi-objectives\n a: x\nend", "not supported"),
    ],
)
def test_a_bad_lp_file_is_named(text, message):
    with pytest.raises(moments.InputError, match=message):
        read_lp(text, "model", is_pip=False)


def test_a_file_that_is_cut_short_is_never_solved():
    for length in range(len(BLEND.rstrip())):
        with pytest.raises(moments.InputError):
            read_lp(BLEND[:length], "model", is_pip=False)


def test_limits_refuse(tmp_path, monkeypatch):
    (tmp_path / "bomb.lp.gz").write_bytes(gzip.compress(b"\n" * (17 << 20)))
    with pytest.raises(moments.InputError, match="limit"):
        read_problems(tmp_path / "bomb.lp.gz")
    with pytest.raises(moments.InputError, match="lines, the limit"):
        read_lp("\n" * 1_000_001, "model", is_pip=False)
    monkeypatch.setattr(lp_tokens, "MOST_WORDS", 20)
    with pytest.raises(moments.InputError, match="signs, the limit"):
        read_lp(BLEND, "model", is_pip=False)


@pytest.mark.filterwarnings("ignore:.*default lower bound")
@settings(max_examples=300)
@given(
    st.integers(0, len(BLEND)),
    st.integers(0, 12),
    st.lists(st.sampled_from([*"[]^*/:+-<=.e0²(\n\\\x1b ", "inf", "free", "\nbin ", "\nend"]), max_size=3),
    st.booleans(),
)
def test_damage_raises_only_our_errors(place, lost, pieces, is_pip):
    try:
        problem = problem_of(
            read_lp(BLEND[:place] + "".join(pieces) + BLEND[place + lost :], "m", is_pip=is_pip)
        )
    except moments.InputError:
        return
    assert all(name.isprintable() for name in problem.names)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
@pytest.mark.parametrize("name", ["model.lp", "MODEL.PIP.GZ"])
def test_encodings_line_ends_and_compression(tmp_path, encoding, newline, name):
    stored = f"\\ café\n{BLEND}".replace("\n", newline).encode(encoding)
    (tmp_path / name).write_bytes(gzip.compress(stored) if name.endswith("GZ") else stored)
    assert read_problems(tmp_path / name) == ([read_lp(BLEND, "model", is_pip=False)], False)


def to_15_digits(p):
    return RationalPolynomial({term: Fraction(f"{float(value):.15g}") for term, value in p.terms.items()})


def test_the_library_write_by_scip_reads_back(shared, tmp_path):
    for instance in library(shared):
        problem = with_linear_objective(instance)
        for suffix in ("pip", "lp")[: 1 + all(p.degree <= 2 for p in problem.polynomials)]:
            write_by_scip(problem, path := tmp_path / f"model.{suffix}")
            read = problem_of(read_problems(path)[0][0], problem.names)
            assert (read.sense, read.integers) == (problem.sense, problem.integers), instance["name"]
            assert read.objective == to_15_digits(problem.objective), instance["name"]
            assert set(read.inequalities) == set(map(to_15_digits, problem.inequalities)), instance["name"]
            assert set(read.equalities) == set(map(to_15_digits, problem.equalities)), instance["name"]
