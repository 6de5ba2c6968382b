"""Time and memory to read larger tables, and to refuse small files that unpack past a limit.

    python -m bench real reading

Each figure comes from a new process. Memory is its peak, less that of reading a tiny table.
"""

import bz2
import gzip
import json
import sys
from pathlib import Path

import numpy as np

from bench.shared.common import OUT, child, peak_megabytes, show, sized, timed
from eaugjax import InputError
from eaugjax.io.dataset import load
from eaugjax.io.sources import Request


def read(path):
    def attempt():
        try:
            load(Request(Path(path), "x0"))
        except InputError:
            return "refused"
        return "read"

    seconds, verdict = timed(attempt)
    return {"verdict": verdict, "seconds": seconds, "MB": peak_megabytes()}


def measure(content):
    path = OUT / "reading.tmp"
    path.write_bytes(content)
    try:
        return child(__file__, path)
    finally:
        path.unlink()


def table(rows, columns):
    values = np.random.default_rng(0).standard_normal((rows, columns)).round(4)
    lines = [[f"x{k}" for k in range(columns)], *values.tolist()]
    return "\n".join(",".join(map(str, line)) for line in lines).encode()


def bomb(compress, row):
    """About 4 GB, or a tenth of that at the toy size."""
    return compress(row * (2**24 // len(row))) * sized(250, 25)


def main():
    OUT.mkdir(exist_ok=True)
    size = sized(700, 30)
    idle = measure(table(5, 5))["MB"]
    small = measure(table(size, size))
    rows = []
    for name, shape in [("rows", (10 * size, size)), ("columns", (size, 10 * size))]:
        large = measure(table(*shape))
        memory = (large["MB"] - idle) / max(small["MB"] - idle, 1)
        seconds = large["seconds"] / small["seconds"]
        rows.append({"ten times the": name, "time": f"{seconds:.1f}", "memory": f"{memory:.1f}"})
    show(rows)
    genotypes = ",".join(map(str, np.random.default_rng(0).integers(0, 3, 2000))).encode() + b"\n"
    others = np.random.default_rng(1).integers(0, 3, (4, 2000))
    varied = b"".join(",".join(map(str, row)).encode() + b"\n" for row in others)
    bombs = {
        "gzip, one row repeated": bomb(gzip.compress, b"0,1," * 500 + b"0\n"),
        "bzip2, one row repeated": bomb(bz2.compress, genotypes),
        "bzip2, four rows repeated": bomb(bz2.compress, varied),
    }
    rows = []
    for name, content in bombs.items():
        found = measure(content)
        row = {"file": name, "MB packed": f"{len(content) / 1e6:.1f}", "verdict": found["verdict"]}
        rows.append(row | {"seconds": f"{found['seconds']:.1f}", "peak MB": f"{found['MB']:.0f}"})
    show(rows)


if __name__ == "__main__":
    print(json.dumps(read(sys.argv[1]))) if sys.argv[1:] else main()
