"""Many responses from one command: on several devices and processes, stopped and resumed."""

import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from processes import local_address, outputs, start_on_cpu

from eaugjax.cli import main
from eaugjax.cli.long_table import LongTable
from eaugjax.inference.default.test import DefaultTest

RESPONSES = 24
# Runs the command, and prints how many responses each of this process's devices tested.
COUNTING = """
import collections, sys
from eaugjax.cli import main
from eaugjax.inference.calls import batch
counts = collections.Counter()
ask = batch._DefaultTests.ask
def counted(self, analyses, device):
    counts[device.id] += len(analyses)
    return ask(self, analyses, device)
batch._DefaultTests.ask = counted
assert main(sys.argv[1:]) == 0
print(list(counts.values()))
"""
# Runs it in batches of 8, and sends itself a signal once the first is written.
STOPPING = """
import os, sys
from eaugjax.cli import batches, main
from eaugjax.cli.long_table import LongTable
batches._MOST_AT_ONCE = 8
add = LongTable.add
def stopping(self, frame):
    add(self, frame)
    os.kill(os.getpid(), int(sys.argv[1]))
LongTable.add = stopping
sys.exit(main(sys.argv[2:]))
"""
# Runs it until the second fit, which stays in compiled code that heeds no signal.
STUCK = """
import hashlib, sys
from eaugjax.cli import main
from eaugjax.inference.default.test import DefaultTest
answer = DefaultTest.answer
def stuck(*_):
    print("stuck", flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
def once(*arguments):
    DefaultTest.answer = stuck
    return answer(*arguments)
DefaultTest.answer = once
sys.exit(main())
"""


@pytest.fixture
def command(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 60))
    Y = X[:, :RESPONSES] + rng.standard_normal((40, RESPONSES))
    for name, values in {"x": X, "y": Y}.items():
        pd.DataFrame(values).add_prefix(name).rename_axis("IID").to_csv(tmp_path / f"{name}.csv")
    files = [tmp_path / "x.csv", "--phenotypes", tmp_path / "y.csv"]
    words = ["test", *files, "--responses", "all", "--window", "3", "--tree", "--quiet"]
    assert main([*map(str, words), "--out", str(tmp_path / "one.csv")]) == 0
    return [*map(str, words), "--out", str(tmp_path / "out.csv")]


def assert_same_table(folder):
    found, expected = (pd.read_csv(folder / name) for name in ("out.csv", "one.csv"))
    assert found["response"].nunique() == RESPONSES and found["smallest"].any()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5)
    assert not (folder / "out.csv.partial").exists()


def counting_fits(monkeypatch):
    fitted = []
    answer = DefaultTest.answer

    def counted(default, traits, finish):
        fitted.append(len(traits))
        return answer(default, traits, finish)

    monkeypatch.setattr(DefaultTest, "answer", counted)
    return fitted


def test_a_signal_in_the_middle_of_a_long_batch(command, tmp_path, monkeypatch):
    command = [*command, "--checkpoint", str(tmp_path / "run")]
    process = start_on_cpu("-c", STUCK, *command)  # a GPU would take all 24 in one batch
    try:
        assert process.stdout.readline() == "stuck\n"
        process.terminate()
        process.communicate(timeout=60)
    finally:
        process.kill()
    assert process.returncode == 143 and not (tmp_path / "out.csv").exists()
    fitted = counting_fits(monkeypatch)
    assert main(command) == 0 and sum(fitted) == RESPONSES - 8
    assert_same_table(tmp_path)


def test_a_lost_peer_ends_the_run(command, tmp_path):
    joining = ["--coordinator", local_address(), "--num-processes", 2, "--process-id"]
    both = [
        start_on_cpu("-c", STUCK, *command, "--checkpoint", tmp_path / "run", *joining, k)
        for k in (0, 1)
    ]
    try:
        assert "stuck\n" in both[1].stdout
        both[1].kill()
        both[0].communicate(timeout=60)  # JAX's own patience is 100 seconds
    finally:
        for process in both:
            process.kill()
            process.communicate()
    assert both[0].returncode != 0 and not (tmp_path / "out.csv").exists()


def test_two_processes_with_two_devices_each_share_the_responses(command, tmp_path):
    joining = ["--coordinator", local_address(), "--num-processes", 2, "--process-id"]
    both = [
        start_on_cpu("-c", COUNTING, *command, *joining, k, JAX_NUM_CPU_DEVICES="2") for k in (0, 1)
    ]
    assert [printed.splitlines()[-1] for printed in outputs(*both)] == ["[6, 6]"] * 2
    assert_same_table(tmp_path)


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_keeps_its_rows_apart_and_resumes(stop, command, tmp_path, monkeypatch):
    command = [*command, "--checkpoint", str(tmp_path / "run")]
    done = subprocess.run([sys.executable, "-c", STOPPING, str(int(stop)), *command], check=False)
    assert done.returncode == (143 if stop == signal.SIGTERM else -9)
    assert not (tmp_path / "out.csv").exists()
    assert pd.read_csv(tmp_path / "out.csv.partial")["response"].nunique() == 8
    fitted = counting_fits(monkeypatch)
    assert main(command) == 0
    assert sum(fitted) == RESPONSES - 8 and len(list(tmp_path.glob("run*"))) == 1
    assert_same_table(tmp_path)


@pytest.mark.parametrize("ending", ["csv", "tsv", "parquet"])
def test_a_long_table_keeps_odd_labels_and_puts_the_responses_in_order(ending, tmp_path):
    frame = pd.DataFrame({"response": list("ébba"), "group": ["x\ny", 'a,"b"', "c\td", "é"]})
    path = tmp_path / f"out.{ending}"
    table = LongTable(path)
    table.add(frame[:3])
    table.add(frame[3:])
    table.finish(list("abé"), {"a": 0.1, "b": 0.2, "é": 0.3})
    separator = "\t" if ending == "tsv" else ","
    found = pd.read_parquet(path) if ending == "parquet" else pd.read_csv(path, sep=separator)
    assert found["group"].tolist() == frame["group"][[3, 1, 2, 0]].tolist()
    assert found["p_response_fdr"].tolist() == [0.1, 0.2, 0.2, 0.3]


def test_several_names_for_one_response_get_the_remedy(command, capsys):
    assert main([*command[:4], "--response", "y0,y1"]) == 2
    assert "give --responses y0,y1" in capsys.readouterr().err


def test_two_runs_with_one_output_each_write_a_whole_table(tmp_path):
    frames = [pd.DataFrame({"response": list("aabb"), "group": [k * "x"] * 4}) for k in (1, 9)]
    tables = [LongTable(tmp_path / "out.csv") for _ in frames]
    for rows in (slice(2), slice(2, 4)):
        for table, frame in zip(tables, frames, strict=True):
            table.add(frame[rows])
    for table, frame in zip(tables, frames, strict=True):
        table.finish(list("ab"), {"a": 0.1, "b": 0.2})
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out.csv").iloc[:, :2], frame)
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


@pytest.mark.parametrize(("name", "column"), [("y", "y23"), ("x", "x59")])
def test_a_checkpoint_of_other_data_is_refused_before_any_work(
    name, column, command, tmp_path, capsys, monkeypatch
):
    assert main([*command, "--checkpoint", str(tmp_path / "run")]) == 0
    (tmp_path / "out.csv").unlink()
    table = pd.read_csv(tmp_path / f"{name}.csv", dtype=str)
    table.loc[0, column] = "0"
    table.to_csv(tmp_path / f"{name}.csv", index=False)
    fitted = counting_fits(monkeypatch)
    assert main([*command, "--checkpoint", str(tmp_path / "run")]) == 2
    assert "belongs to a run with different" in capsys.readouterr().err
    assert main([*command, "--checkpoint", str(tmp_path / "one.csv")]) == 2
    assert "one.csv as the checkpoint" in capsys.readouterr().err
    assert not fitted and not list(tmp_path.glob("out.csv*"))
