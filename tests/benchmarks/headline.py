"""Every headline ratio, cold and warm: python tests/benchmarks/headline.py [PART ...]

fwjax runs on JAX's default device, so the command is the same on an accelerator. A part whose peer or
whose files are absent is left out, with the reason.
"""

import argparse
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import common

LIMIT = 3600  # seconds for each part
# Each part's command, and what it needs: files, programs or modules.
PARTS = {
    "sdplib": ("sdplib.py --solvers fwjax csdp sdpa --brief", "SDPLIB csdp sdpa"),
    "layer": ("layer.py --layers fwjax moreau moreau-direct moreau-lmi", "moreau"),
    "projection": ("projection.py", "moreau cvxpy"),
    "models": ("cold.py cvxpy", "cvxpy clarabel"),
    "sparse": ("sparse.py network", "cvxpy clarabel"),
    "low-rank": ("low_rank.py maxG11 maxG32", "SDPLIB csdp"),
    "factor-width": ("factor_width.py mcp100", "SDPLIB csdp"),
}


def is_present(need):
    return common.SDPLIB.is_dir() if need == "SDPLIB" else shutil.which(need) or find_spec(need)


def has_run(name):
    command, needs = PARTS[name]
    print(f"\n## {name}: {command}\n", flush=True)
    if absent := [need for need in needs.split() if not is_present(need)]:
        print(f"Left out, for want of {', '.join(absent)}.")
        return True
    script, *arguments = command.split()
    try:
        done = subprocess.run([sys.executable, Path(__file__).with_name(script), *arguments], timeout=LIMIT)
    except subprocess.TimeoutExpired:
        return False
    return done.returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; by default all")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}")
    if failed := [name for name in parts if not has_run(name)]:
        sys.exit(f"Failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
