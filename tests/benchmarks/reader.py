"""Reading time against file size, beside NumPy's loadtxt: python tests/benchmarks/reader.py"""

import argparse
import tempfile
from pathlib import Path

import common
import jax
import numpy as np
from common import figure

import fwjax


def short_lines(size, rng):
    """One block, and as many entries as a file of this size can hold."""
    m, (i, j) = size // 16 // 1275, np.triu_indices(50)
    entries = (
        f"{k} 1 {a + 1} {b + 1} {a % 7 + 1}.5" for k in range(m + 1) for a, b in zip(i, j, strict=True)
    )
    return [m, 1, 50, "1 " * m], entries


def shuffled(size, rng):
    """Full precision, in random order, with a comment on every line."""
    m = size // 45 // 400
    places = np.unravel_index(rng.permutation((m + 1) * 400), (m + 1, 20, 20))
    rows = zip(*places, rng.normal(size=len(places[0])), strict=True)
    return [m, 1, 500, "1 " * m], (f"{k} 1 {a + 1} {b + 100} {v:.16e} * an entry" for k, a, b, v in rows)


def scalar_blocks(size, rng):
    """Every inequality a block of its own, with a few equalities as opposite pairs."""
    count = size // 5 // 22
    values = rng.normal(size=(count, 5)).round(5)
    values[1:200:2] = -values[0:200:2]
    entries = (f"{k} {b + 1} 1 1 {values[b, k]}" for b in range(count) for k in range(5))
    return [4, count, "1 " * count, "1 " * 4], entries


def dense(size, rng):
    """The dense format, without braces so that loadtxt can read it."""
    m = size // 8 // 100**2
    matrices = (rng.normal(size=(100, 100)) for _ in range(m + 1))
    return [m, 1, 100, "1 " * m], (" ".join(map("{:.4f}".format, row)) for F in matrices for row in F + F.T)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, nargs="+", default=[2, 20])
    jax.config.update("jax_enable_x64", True)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problem.dat-s")
        for kind in (short_lines, shuffled, scalar_blocks, dense):
            for megabytes in parser.parse_args().megabytes:
                header, lines = kind(int(megabytes * 1e6), np.random.default_rng(0))
                path.write_text("\n".join([*map(str, header), *lines, ""]))
                size = path.stat().st_size / 1e6
                ours, _ = common.median_time(lambda: fwjax.read_sdpa(path), 3)
                numpy, _ = common.median_time(lambda: np.loadtxt(path, comments="*", skiprows=4), 3)
                figures = (size, ours, size / ours, ours / numpy)
                rows.append([kind.__name__.replace("_", " "), *(figure(value, 2) for value in figures)])
    print(
        common.machine(), common.table(["file", "MB", "seconds", "MB/s", "times loadtxt"], rows), sep="\n\n"
    )


if __name__ == "__main__":
    main()
