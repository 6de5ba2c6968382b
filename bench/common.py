"""What the benchmarks share: child processes, saved results and tables."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
OUT = Path(os.environ.get("BENCH_OUT", HERE / "out"))


TOY = bool(os.environ.get("BENCH_TOY"))  # shrink every study, only to see that it still runs


def sized(full, toy):
    return toy if TOY else full


def peer_python(name):
    """The interpreter that ``make bench-peers`` sets up for a peer."""
    folder = ".venv-adelie" if name == "adelie" else ".venv-peers"
    python = HERE.parent / folder / "bin" / "python"
    if not python.exists():
        raise SystemExit("The peers are not installed. Run: make bench-peers")
    return python


def child(*arguments, cores=1, python=sys.executable):
    """Run a script on so many cores, and read the JSON that it prints last."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    done = subprocess.run(
        [python, *map(str, arguments)],
        stdout=subprocess.PIPE,
        check=True,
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


def show(rows):
    """Print rows of named cells as a Markdown table."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([row.get(name, "") for name in names] for row in rows)]
    print("", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n", flush=True)
