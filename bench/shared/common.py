"""What the benchmarks share: child processes, saved results and tables."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
OUT = Path(os.environ.get("BENCH_OUT", ROOT / "bench" / "out"))
MISSED = []  # the limits that this process's figures have failed
TOY = bool(os.environ.get("BENCH_TOY"))  # shrink every study, only to see that it still runs


def sized(full, toy):
    return toy if TOY else full


def peer_python(name):
    """The interpreter that ``make bench-peers`` sets up for a peer."""
    folder = ".venv-adelie" if name == "adelie" else ".venv-peers"
    python = ROOT / folder / "bin" / "python"
    if not python.exists():
        raise SystemExit("The peers are not installed. Run: make bench-peers")
    return python


def with_the_studies():
    """The environment of a child process that imports them."""
    paths = [os.environ.get("PYTHONPATH"), str(ROOT)]
    return os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}


def child(*arguments, cores=1, python=sys.executable):
    """Run a script on so many cores, and read the JSON that it prints last."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    done = subprocess.run(
        [python, *map(str, arguments)],
        stdout=subprocess.PIPE,
        check=True,
        env=with_the_studies(),
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )
    return json.loads(done.stdout.splitlines()[-1])


def timed(function, *arguments, **options):
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


def seconds_to_draw(model, law, count):
    """The time of so many bootstrap draws, with no fits kept."""
    import eaugjax as ea

    return timed(ea.bootstrap, model, law, count, keep="converged", progress=False)[0]


def peak_megabytes():
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1000


class Journal:
    """Results by key, saved as they come, so that a study can be stopped, resumed or split."""

    def __init__(self, name):
        OUT.mkdir(exist_ok=True)
        self.path = OUT / f"{name}.jsonl"
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        self.known = dict(map(json.loads, lines))

    def get(self, key, compute, *arguments):
        if key not in self.known:
            line = json.dumps([key, compute(*arguments)], default=lambda x: x.tolist())
            with self.path.open("a") as file:
                file.write(line + "\n")
            self.known[key] = json.loads(line)[1]
        return self.known[key]


def _hold(rows, name, limit, sign):
    """A cell is judged by its first number. ``sign`` is 1 for an upper limit, else -1."""
    cells = [str(row[name]) for row in rows if row.get(name, "") != ""]
    numbers = [re.match(r"-?[\d,.]+(e-?\d+)?", cell)[0].replace(",", "") for cell in cells]
    worst = max(map(float, numbers), key=lambda value: sign * value, default=None)
    if worst is not None:
        holds = sign * worst <= sign * limit
        words = f"{name} is {worst:g}, and must be at {'most' if sign > 0 else 'least'} {limit:.4g}"
        print(f"{'Passed' if holds else 'FAILED'}: {words}.")
        MISSED.extend([] if holds else [words])


def show(rows, at_most=None, at_least=None):
    """Print rows of named cells as a Markdown table, and hold some columns to their limits."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([row.get(name, "") for name in names] for row in rows)]
    print("", *("| " + " | ".join(map(str, line)) + " |" for line in lines), "", sep="\n")
    for sign, limits in [(1, at_most), (-1, at_least)]:
        for name, limit in (limits or {}).items():
            _hold(rows, name, limit, sign)
    sys.stdout.flush()
