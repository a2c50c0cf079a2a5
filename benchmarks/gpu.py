"""Run the tests that need a GPU, then the speed benchmark on it, and print its table.

The tests hold every call to the CPU's figures under autocast, half precision and deterministic
algorithms. The table includes the GPU memory that each call adds.

    python benchmarks/gpu.py

It needs the `dev` extra. Further arguments go to `speed.py`, as in `--device cuda:1 --quick`.
"""

import subprocess
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).parents[1]


def main() -> int:
    if not torch.cuda.is_available():
        print(f"torch {torch.__version__} sees no CUDA device here", file=sys.stderr)
        return 1
    tests = subprocess.call([sys.executable, "-m", "pytest", "-q", "-m", "cuda"], cwd=ROOT)
    speed = [sys.executable, str(ROOT / "benchmarks" / "speed.py"), "--device", "cuda"]
    timed = subprocess.call(speed + sys.argv[1:])
    print(f"The cuda tests {'FAILED' if tests else 'passed'}.")
    return int(bool(tests or timed))


if __name__ == "__main__":
    sys.exit(main())
