"""What the benchmarks share: measured subprocesses, the native peers, and Markdown tables.

Only the standard library is imported, since a child's peak memory starts from its parent's.
"""

import contextlib
import os
import platform
import re
import subprocess
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

SDPLIB = Path(__file__).resolve().parents[3] / "shared" / "sdplib"

# SDPA's defaults, but for the printing of the solution.
SDPA_PARAMETERS = "100 1e-7 1e2 2 -1e5 1e5 0.1 0.2 0.9 1e-7 NOPRINT NOPRINT NOPRINT %+10.16e"


@dataclass
class Run:
    """A finished process. `code` is None if it reached its time limit."""

    code: int | None
    output: str
    seconds: float
    peak_bytes: int


@dataclass
class Result:
    """One solver's answer to one file, in the file's convention."""

    status: str
    objective: float | None = None
    seconds: float | None = None
    compile_seconds: float | None = None
    peak_bytes: int | None = None
    steps: int | None = None
    errors: list[float] | None = None


def use_threads(count):
    """Give every process started from now on the same cores and the same BLAS settings."""
    for name in ("OPENBLAS", "OMP", "MKL", "RAYON"):
        os.environ[f"{name}_NUM_THREADS"] = str(count)
    if hasattr(os, "sched_setaffinity"):  # XLA sizes its own pool by this
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


def cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def machine():
    """The processor's name and the number of cores in use."""
    name = platform.processor()
    with contextlib.suppress(OSError, TypeError):
        name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    return f"{name}, {cores()} core{'s' * (cores() > 1)}"


def run(command, limit, cwd=None):
    """Run a command for at most `limit` seconds."""
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        start = time.perf_counter()
        child = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, cwd=cwd)
        timer = threading.Timer(limit, child.kill)
        timer.daemon = True
        timer.start()
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        child.returncode = os.waitstatus_to_exitcode(status)
        timer.cancel()
        log.seek(0)
        peak = usage.ru_maxrss * (1 if platform.system() == "Darwin" else 1024)
        return Run(None if seconds >= limit else child.returncode, log.read(), seconds, peak)


def median_of(measure, seconds, repeats=5, budget=3.0):
    """The result of `measure()` with the median `seconds(result)`, repeated while `budget` seconds last."""
    start, results = time.perf_counter(), [measure()]
    while len(results) < repeats and time.perf_counter() - start < budget:
        results.append(measure())
    return sorted(results, key=seconds)[(len(results) - 1) // 2]


def median_time(function, repeats=5, budget=3.0):
    """The median time that `function()` takes, and its result."""

    def measure():
        start = time.perf_counter()
        result = function()
        return time.perf_counter() - start, result

    return median_of(measure, lambda pair: pair[0], repeats, budget)


def csdp(path, limit=600, repeats=5):
    """Solve with CSDP. It has no clock, so the time of a run that only reads the file is taken off."""
    command = ["csdp", Path(path).resolve()]
    with tempfile.TemporaryDirectory() as folder:  # no param.csdp here
        done = median_of(lambda: run(command, limit, folder), lambda r: r.seconds, repeats)
        stops_early = [*command, "solution", "no-such-start"]
        reading = median_of(lambda: run(stops_early, limit, folder), lambda r: r.seconds, repeats)
    if done.code is None:
        return Result("time_limit")
    # CSDP's primal is the file's dual.
    names = {0: "optimal", 1: "dual_infeasible", 2: "primal_infeasible", 3: "almost_optimal", 4: "max_steps"}
    errors = _last(r"(?:DIMACS error measures:|Certificate of .*\|\|=)(.*)", done.output, str.split)
    return Result(
        names.get(done.code, "stalled"),
        _last(r"Primal objective value: (\S+)", done.output),
        max(done.seconds - reading.seconds, 1e-4),
        peak_bytes=done.peak_bytes,
        steps=_last(r"Iter: *(\d+)", done.output, int),
        errors=errors and list(map(float, errors)),
    )


def sdpa(path, limit=600, repeats=5):
    """Solve with SDPA, timed by its own clock round its main loop."""

    def measure(folder):
        command = ["sdpa", "-ds", Path(path).resolve(), "-o", "log", "-p", "parameters", "-dimacs"]
        done = run([*command, "-numThreads", cores()], limit, folder)
        if done.code is None:
            return Result("time_limit")
        log = (folder / "log").read_text() if (folder / "log").exists() else ""
        names = {"pdOPT": "optimal", "pdFEAS": "almost_optimal"}
        names |= dict.fromkeys(["pINF_dFEAS", "dUNBD"], "primal_infeasible")
        names |= dict.fromkeys(["pFEAS_dINF", "pUNBD"], "dual_infeasible")
        status = names.get(_last(r"phase.value *= (\S+)", log, str), "stalled")
        errors = [float(error) for error in re.findall(r"err\d *= (\S+)", log)]
        return Result(
            status,
            _last(r"objValDual *= (\S+)", log),
            _last(r"main loop time *= (\S+)", log),
            peak_bytes=done.peak_bytes,
            steps=_last(r"\bIteration *= (\d+)", log, int),
            errors=None if status.endswith("infeasible") else errors or None,
        )

    with tempfile.TemporaryDirectory() as name:
        Path(name, "parameters").write_text("".join(f"{word} ;\n" for word in SDPA_PARAMETERS.split()))
        return median_of(lambda: measure(Path(name)), lambda result: result.seconds or limit, repeats)


def _last(pattern, text, convert=float):
    found = re.findall(pattern, text)
    return convert(found[-1]) if found else None


def figure(value, digits=3):
    """A number to a few significant digits, or a dash for None."""
    if value is None:
        return "-"
    return f"{value:.0f}" if 10**digits - 0.5 <= abs(value) < 1e6 else f"{value:.{digits}g}"


def table(header, rows):
    """A Markdown table."""
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])
