import bz2
import gzip
import lzma
import pickle
import random

import jax
import numpy as np
import pytest

from fwjax import SDPAError, read_sdpa
from fwjax._data.problem import stacked

HEADER = "2\n2\n2 -2\n1.5 -20\n"
ENTRIES = "0 1 1 2 -0.5\n0 2 1 1 3\n1 1 1 1 1\n1 1 2 2 2.5\n2 1 1 2 400\n2 2 2 2 -1\n"
CLEAN = HEADER + ENTRIES
DENSE = (
    HEADER
    + "{ {{0, -0.5}, {-0.5, 0}} {3, 0} }\n{ {{1, 0}, {0, 2.5}} {0, 0} }\n{ {{0, 400}, {400, 0}} {0, -1} }\n"
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "problem.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_sdpa(path, **options)

    return read


def constraints(problem):
    return stacked(problem).layout.unstack([stack.dense() for stack in stacked(problem).A])


def assert_is_clean(problem):
    np.testing.assert_equal(problem.C, ([[0, 0.5], [0.5, 0]], [-3, 0]))
    np.testing.assert_equal(
        constraints(problem), ([[[1, 0], [0, 2.5]], [[0, 400], [400, 0]]], [[0, 0], [0, -1]])
    )
    np.testing.assert_equal(problem.b, [1.5, -20])
    assert problem.free is None


SPELLINGS = {
    "clean": CLEAN,
    "no final newline": CLEAN.rstrip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank lines": CLEAN.replace("\n", "\n \t\n"),
    "tabs": CLEAN.replace(" ", "\t"),
    "commas": CLEAN.replace(" ", ","),
    "semicolons": CLEAN.replace(" ", ";"),
    "braced entries": HEADER + "".join(f"{{{line.replace(' ', ', ')}}}\n" for line in ENTRIES.splitlines()),
    "typeset": CLEAN.replace(" ", "\xa0").replace("-", "\u2212"),
    "comments": '"title\n' + CLEAN.replace("\n", ' * 1 2 3\n" 4 5\n# 6\n% 7\n'),
    "comment without a blank": CLEAN.replace("\n", "*note\n"),
    "labels": "2 = mDIM\n2 blocks\n(2, -2)= 2 BlocStructure\n{+1.5,-2e+1}\n" + ENTRIES,
    "wrapped header": "2\n2\n{2,\n* between\n-2}\n{1.5,\n-20}\n" + ENTRIES,
    "counts on one line": "2 2\n2 -2\n1.5 -20\n" + ENTRIES,
    "block letters": CLEAN.replace("2 -2\n", "2S 2L\n"),
    "fortran": CLEAN.replace("400", "4.0D+02").replace("1.5", ".15d1"),
    "lower triangle": CLEAN.replace("1 1 2 400", "1 2 1 400"),
    "unsorted, with zeros": HEADER + "1 1 1 2 -0.0\n" + "".join(reversed(ENTRIES.splitlines(True))),
    "indices as floats": CLEAN.replace("2 2 2 2 -1", "2.0 2.0 2.000e+00 2. -1"),
    "dos end mark": CLEAN + "\x1a",
    "dense": DENSE,
    "dense without braces": HEADER + "0 -0.5\n-0.5 0\n3 0\n1 0\n0 2.5\n0 0\n0 400\n400 0\n0 -1\n",
    "dense wrapped": "2\n2\n2 -2\n1.5 -20 0 -0.5 -0.5\n0 3 0 1 0\n0 2.5 0 0 0\n4D2 400 0 0 -1\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(DENSE.encode("utf-16")),
    "shift-jis": f"* 半正定値計画\n{CLEAN}".encode("shift-jis"),
} | {
    name: f"* Lovász … ü\n{CLEAN}".encode(name)
    for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman")
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_problem(read, name):
    assert_is_clean(read(SPELLINGS[name]))


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        (CLEAN + "1 1 1 1 7\n", 11, "given twice, first on line 7"),
        (CLEAN + "2 1 2 1 400\n", 11, "mirror image"),
        (CLEAN + "3 1 1 1 7\n", 11, "matrix number is out of range"),
        (CLEAN + "-1 1 1 1 7\n", 11, "negative"),
        (CLEAN + "1 1 -1 1 7\n", 11, "negative"),
        (CLEAN + "1 3 1 1 7\n", 11, "block number is out of range"),
        (CLEAN + "1 0 1 1 7\n", 11, "block number is out of range"),
        (CLEAN + "1 1 1 3 7\n", 11, "must be 1 to 2"),
        (CLEAN + "1 1 0 1 7\n", 11, "must be 1 to 2"),
        (CLEAN + "1 1 1.5 2 7\n", 11, "not an integer"),
        (CLEAN + "* note\n\n1 2 1 2 7\n", 13, "off-diagonal entry lies in a diagonal block"),
        (CLEAN.replace("2.5", "NaN"), 8, "NaN or infinity"),
        (CLEAN.replace("2.5", "-inf"), 8, "NaN or infinity"),
        (CLEAN.replace("2.5", "1e999"), 8, "NaN or infinity"),
        (CLEAN.replace("2.5", "1.#INF"), 8, "NaN or infinity"),
        (CLEAN.replace("1.5", "nan"), 4, "NaN or infinity"),
        (CLEAN.replace("2.5", "2.5*10^3"), 8, "not a number"),
        (CLEAN.replace("2.5", "5/2"), 8, "not a number"),
        (CLEAN.replace("2.5", "25%"), 8, "not a number"),
        (CLEAN.replace("2.5", "2_5"), 8, "not a number"),
        (CLEAN.replace(" 2.5", ""), 8, "cut off"),
        (CLEAN + "1 2 1", 11, "cut off"),
        (CLEAN + "1 2 1 1 2.5e-", 11, "cut off"),
        (HEADER, 4, "cut off"),
        (HEADER[:-4], 4, "cut off"),
        ("2\n", 1, "cut off"),
        ("", 1, "empty"),
        ('" nothing\n\n', 1, "empty"),
        (CLEAN.replace("2.5", "2,5"), 8, "decimal comma"),
        (CLEAN.replace(".", ","), 4, "decimal comma"),
        (CLEAN.replace(" ", ";").replace("2.5", "2,5"), 8, "decimal comma"),
        (CLEAN.replace("400", "4,000.5"), 9, "thousands separator"),
        (CLEAN.replace("2.5", "2.5 1"), 8, "has 6"),
        (CLEAN.replace("1.5 -20", "1.5"), 4, "2 numbers of the cost vector"),
        (CLEAN.replace("1.5 -20", "1.5 -20 3"), 4, "2 numbers of the cost vector"),
        (CLEAN.replace("2\n", "7\n", 1), 5, "leaves the cost vector short"),
        (CLEAN.replace("2 -2\n", "2 -2 2\n"), 3, "2 block sizes"),
        (CLEAN.replace("2 -2\n", "2 0\n"), 3, "non-zero integer"),
        (CLEAN.replace("2 -2\n", "2 3Q\n"), 3, "non-zero integer"),
        ("A title\n" + CLEAN, 1, "a comment starts with"),
        ("-" + CLEAN, 1, "number of variables"),
        (DENSE.replace("{400, 0}", "{0, 0}"), 7, "F2 is not symmetric"),
        (DENSE.replace("2.5", "inf"), 6, "NaN or infinity"),
        (DENSE.replace("2.5", "two"), 6, "not a number"),
        (DENSE.replace("2.5", "2,5"), 6, "decimal comma"),
        (DENSE[:-12], 7, "cut off"),
        (DENSE + "1\n", 8, "goes on too long"),
        (gzip.compress(CLEAN.encode())[:-9], None, "cut off"),
        (CLEAN.encode("utf-16")[:-1], None, "cut off"),
        (CLEAN + "\0" * 9, 11, "binary"),
        (b"PK\x03\x04", None, "zip"),
        # These three hold exactly as many numbers as a dense file would.
        ("4\n1\n-2\n1 1 1 1\n0 1 1 1 1\n1 1 1 2 1\n", 6, "off-diagonal"),
        ("5\n1\n-2\n1 1 1 1 1\n0 1 1 1 1,5\n1 1 2 2 2,5\n", 5, "decimal comma"),
        ("3\n1\n-3\n1 1 1\n0 1 1 1 1\n1 1 2 2 2\n2 1", 7, "cut off"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusal_names_file_line_and_cause(read, content, line, cause):
    with pytest.raises(SDPAError) as caught:
        read(content)
    assert caught.value.line == line
    assert cause in caught.value.cause
    assert ("problem.txt: " if line is None else f"problem.txt, line {line}: ") in str(caught.value)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_duplicates_are_summed_or_replaced_on_request(read):
    assert_is_clean(read(CLEAN.replace("400", "100") + "2 1 2 1 300\n", duplicates="sum"))
    assert_is_clean(
        read(CLEAN.replace("400", "9") + "1 2 1 1 5\n2 1 2 1 400\n1 2 1 1 0\n", duplicates="last")
    )
    with pytest.raises(SDPAError, match="infinity"):
        read(CLEAN + "1 2 1 1 1e308\n" * 2, duplicates="sum")
    with pytest.raises(ValueError, match="'error', 'sum' or 'last'"):
        read(CLEAN, duplicates="first")


def test_five_numbers_a_line_can_be_sparse_or_dense(read):
    np.testing.assert_equal(read("1\n1\n-5\n1\n0 1 1 1 7\n1 1 2 2 8\n").C, ([-7, 0, 0, 0, 0],))
    np.testing.assert_equal(read("1\n1\n-5\n1\n{0,1,1,1,7}\n{1,1,2,2,8}\n").C, ([0, -1, -1, -1, -7],))
    np.testing.assert_equal(read("1\n1\n-5\n1\n3 0 1 1 7\n1 4 2 2 8\n").C, ([-3, 0, -1, -1, -7],))


@pytest.mark.parametrize("section", ["*INTEGER\n*1\n*2\n", "*INTEGERS*\r\n*1\r\n", "*RANK1\n*1\n"])
def test_ignored_section_warns(read, section):
    with pytest.warns(UserWarning, match="relaxation is solved") as caught:
        assert_is_clean(read(CLEAN + section))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("header", ["1\n1\n9000000\n1\n", f"{10**12}\n1\n2\n1\n", f"1\n1\n{-(10**30)}\n1\n"])
def test_header_beyond_any_machine_is_refused_with_the_estimate(read, header):
    with pytest.raises(SDPAError, match=r"line 3: .* needs about .* of memory") as caught:
        read(header + "0 1 1 1 1\n")
    assert isinstance(caught.value, MemoryError)


def test_compressed_file_is_not_unpacked_beyond_memory(read, monkeypatch):
    monkeypatch.setenv("FWJAX_MEMORY_GB", "0.001")
    with pytest.raises(MemoryError, match="reading its first"):
        read(gzip.compress(CLEAN.encode() + b"\n" * 10**6))


def test_reading_keeps_float64_whatever_jax_does(read):
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float32"):
        problem = read(CLEAN)
    assert {leaf.dtype for leaf in jax.tree.leaves(problem)} == {np.dtype(np.float64)}


def test_opposite_inequalities_become_free_variables(read):
    # x1 + 2 x2 = 3 across the two kinds of block, stated twice; x1 = 0; x2 >= 4; and -x2 >= -5.
    rows = {(1, 1): (3, 1, 2), (3, 2): (-3, -1, -2), (4, 1): (3, 1, 2), (3, 3): (0, -1, 0), (3, 4): (0, 1, 0)}
    rows |= {(3, 5): (4, 0, 1), (3, 1): (-5, 0, -1)}
    entries = [f"{k} {block} {i} {i} {v}" for (block, i), row in rows.items() for k, v in enumerate(row)]
    problem = read("\n".join(["2", "4", "1 2 -5 1", "1 1", "1 2 1 2 7", *entries]))
    np.testing.assert_equal(problem.free, ([-3, 0], [[1, -1], [2, 0]]))
    np.testing.assert_equal(problem.C, (np.zeros((2, 2)), [5, -4]))
    np.testing.assert_equal(constraints(problem), ([[[0, 7], [7, 0]], [[0, 0], [0, 0]]], [[0, 0], [-1, 1]]))


def test_a_file_of_equalities_alone_keeps_one_block(read):
    problem = read("2\n1\n-4\n1 1\n1 1 1 1 1\n1 1 2 2 -1\n2 1 3 3 1\n2 1 4 4 -1\n")
    np.testing.assert_equal(problem.free, ([0], [[1], [0]]))
    np.testing.assert_equal(constraints(problem), ([[0, 0], [1, -1]],))


def test_thousands_of_blocks_make_one_stack(read):
    entries = "".join(f"1 {k} 1 1 {k}\n" for k in range(1, 5001))
    (stack,) = stacked(read(f"1\n5000\n{'1 ' * 5000}\n1\n{entries}")).A
    np.testing.assert_equal(stack.dense().ravel(), np.arange(1, 5001))


def mutate(data, rng):
    pieces = [
        *'0123456789-+.,eD*"{}= \n\t',
        "nan",
        "1e400",
        "9" * 30,
        "\0",
        "\xe9",
        "\ufeff",
        "\x85",
        "\x1c",
        "٣",
    ]
    for _ in range(rng.randint(1, 4)):
        at, lines = rng.randrange(len(data) + 1), data.splitlines(True) or [b""]
        piece = rng.choice(pieces).encode()
        data = rng.choice(
            [
                data[:at] + piece + data[at:],
                data[:at] + piece + data[at + 1 :],
                data[:at] + data[at + rng.randint(1, 9) :],
                data[:at] + rng.randbytes(1) + data[at + 1 :],
                data[:at],
                data + rng.choice(lines),
                b"".join(rng.sample(lines, len(lines))),
            ]
        )
    return data


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_mutated_text_is_read_or_refused(read, seed, monkeypatch):
    monkeypatch.setenv("FWJAX_MEMORY_GB", "0.1")
    rng, outcomes = random.Random(seed), set()
    pairs = "* fwjax-sdpa version=1 free=1\n1\n2\n1 -2\n1\n1 1 1 1 1\n1 2 1 1 2\n1 2 2 2 -2\n"
    for _ in range(1000):
        original = rng.choice([*SPELLINGS.values(), pairs, pairs])
        try:
            problem = read(mutate(original if isinstance(original, bytes) else original.encode(), rng))
        except SDPAError as error:
            outcomes.add("refused")
            assert len(str(error).splitlines()) == 1
        else:
            outcomes.add("read")
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(problem))
            for stack in stacked(problem).C + stacked(problem).A:
                assert (stack.pattern.shape > stack.pattern.index.T).all() and (
                    stack.pattern.index >= 0
                ).all()
    assert outcomes == {"read", "refused"}
