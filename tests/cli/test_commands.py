import signal
import time
from pathlib import Path

import pandas as pd
import pytest
from cases import assert_p_values, f_test, tall
from processes import local_address, outputs, start, start_on_cpu

from eaugjax.cli import benchmark, main
from eaugjax.cli.benchmark_jobs import Job

TEST = ["test", "data.csv", "--response", "y", "--groups", "groups.csv"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y, groups = tall()
    names = [f"x{k}" for k in range(12)]
    pd.DataFrame(X, columns=names).assign(y=y).to_csv("data.csv", index=False)
    pd.DataFrame({"column": names, "group": [f"g{j}" for j in groups]}).to_csv(
        "groups.csv", index=False
    )
    return tmp_path


def test_the_main_job_with_every_output(folder, capsys):
    assert main([*TEST, "--out", "out.csv", "--coefficients", "b.xlsx", "--plot", "p.png"]) == 0
    printed, (X, y, _) = capsys.readouterr(), tall()
    assert "g3" in printed.out and "seed=0" in printed.out and not printed.err.strip()
    assert_p_values(pd.read_csv("out.csv"), [f_test(X, y, range(j, 12, 4)) for j in range(4)])
    assert len(pd.read_excel("b.xlsx")) == 12 and (folder / "p.png").stat().st_size > 5000


def test_a_tree_from_a_file_and_selection(folder, capsys):
    (folder / "tree.csv").write_text("group,arm\ng0,left\ng1,left\ng2,right\ng3,right\n")
    assert (
        main([*TEST, "--tree", "tree.csv", "--no-refine", "--out", "out.csv", "--plot", "t.svg"])
        == 0
    )
    frame = pd.read_csv("out.csv", index_col="group")
    assert frame["p_fwer"]["left"] < 0.05 < frame["p_fwer"]["right"]
    assert main(["select", *TEST[1:], "--out", "out.csv", "--plot", "s.pdf"]) == 0
    assert (
        "g0" in list(pd.read_csv("out.csv")["group"]) and "conditional" in capsys.readouterr().out
    )


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--out", "./data.csv"], "would overwrite"),
        (["--out", "nowhere/out.csv"], "Cannot write"),
        (["--out", "a.csv", "--coefficients", "a.csv"], "would overwrite"),
        (["--covariates", "age"], "no column 'age'"),
        (["--groups", "lost.csv"], "Cannot read lost.csv"),
        (["--sigma", "0"], "sigma must be positive"),
        (["--plot", "a.bmp"], "must end in"),
        (["--process-id", "1"], "together"),
    ],
)
def test_bad_input_exits_with_2(more, message, folder, capsys):
    assert main([*TEST, *more]) == 2
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out and len(list(folder.iterdir())) == 2


def test_two_processes_give_the_result_of_one():
    job = [*TEST, "--statistic", "fitted", "--no-refine", "--num-draws", "9000"]
    joined = [*job, "--out", "two.csv", "--coordinator", local_address(), "--num-processes", 2]
    printed = outputs(*(start_on_cpu("-m", "eaugjax", *joined, "--process-id", k) for k in (0, 1)))
    assert "2 cpu" in printed[0] and "p_value" not in printed[1]
    assert main([*job, "--out", "one.csv"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("one.csv"), pd.read_csv("two.csv"), atol=3e-4)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT, signal.SIGTERM])
def test_a_killed_run_resumes_to_the_same_result(how, folder):
    job = [
        *TEST,
        "--statistic",
        "fitted",
        "--no-refine",
        "--num-draws",
        "600000",
        "--checkpoint",
        "run.npz",
        "--out",
        "resumed.csv",
    ]
    eager = (
        "import signal, sys; from eaugjax import cli; from eaugjax.runtime import checkpoint;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "checkpoint.SECONDS_BETWEEN_WRITES = 0; sys.exit(cli.main())"
    )
    process = start("-c", eager, *job)
    while not (folder / "run.npz").exists() and process.poll() is None:
        time.sleep(0.005)
    process.send_signal(how)
    errors = process.communicate()[1]
    assert not (folder / "resumed.csv").exists()
    assert how == signal.SIGKILL or (process.returncode == 128 + how and "resume" in errors)
    assert main(job) == 0 and main([*job[:-4], "--out", "whole.csv"]) == 0
    assert (folder / "resumed.csv").read_text() == (folder / "whole.csv").read_text()


def test_demo_finds_its_two_genes(capsys):
    assert main(["demo"]) == 0
    rows = [
        line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("gene")
    ]
    assert [row[0] for row in rows if float(row[6]) < 0.05] == ["gene3", "gene17"]


@pytest.mark.unoptimised
def test_benchmark_reports_the_device(capsys):
    assert main(["benchmark", "--seconds", "0.01"]) == 0
    lines = capsys.readouterr().out.splitlines()
    jobs = {line.split("|")[1].strip() for line in lines if " a second" in line}
    assert jobs == {"the solver", "tail probabilities", "the paper's test", "the default test"}
    assert "within 5 errors of float64" in lines[-1]


def test_benchmark_fails_on_a_wrong_answer(monkeypatch):
    right = [1.0, 2.0], [0.1, 0.1]
    monkeypatch.setattr(benchmark, "JOBS", {"sums": Job(lambda _: right, (1, 1), "sums", 1)})
    monkeypatch.setattr(benchmark, "_reference_answers", lambda: {"sums": ([1.0, 3.0], [0.1, 0.1])})
    row = benchmark._Row("the solver", (1, 1), 8, 1.0, "solves", 0.0, 0.0)
    monkeypatch.setattr(benchmark, "_solver", lambda *_: row)
    with pytest.raises(SystemExit, match=r"disagrees with float64 in sums\."):
        main(["benchmark"])


def real(data, name, response, *more):
    files = [next(data.glob(f"{name}.csv*")), "--groups", data / f"{name}_groups.csv"]
    assert main(["test", *map(str, files), "--response", response, "--out", "out.csv", *more]) == 0
    return pd.read_csv("out.csv", index_col="group")


def test_birthwt_against_published_f_tests(data):
    frame = real(data, "birthwt", "bwt").loc[
        ["ui", "race", "ht", "lwt", "smoke", "age", "ptl", "ftv"]
    ]
    published = [5.45e-4, 2.77e-3, 4.87e-3, 8.38e-3, 0.0102, 0.0446, 0.0822, 0.662]
    assert [float(f"{p:.3g}") for p in frame["p_value"]] == published


def test_bardet_runs(data):
    frame = real(data, "bardet", "TRIM32")
    assert len(frame) == 20 and (frame["relative_error"] <= 0.1).all()


def test_riboflavin_points_to_the_published_genes(data):
    frame = real(data, "riboflavin", "y", "--no-refine", "--num-draws", "1000")
    assert frame["p_value"]["YXLA_at..YXLJ_at"] == frame["p_value"].min()


@pytest.mark.parametrize(
    "words", [["--version"], ["test", "--help"], [*TEST, "--errors", "x"], [*TEST, "--alpha", "2"]]
)
def test_flags_are_answered_without_jax(words):
    program = (
        "import atexit, sys; from eaugjax.cli import main;"
        "atexit.register(lambda: print({'jax', 'pandas'} & set(sys.modules))); main()"
    )
    assert start("-c", program, *words).communicate()[0].endswith("set()\n")


def test_the_report_is_one_page_that_needs_nothing_else(folder):
    (folder / "groups.csv").write_text((folder / "groups.csv").read_text().replace("g0", "<i>g0"))
    assert main([*TEST, "--tree", "--out", "report.html"]) == 0
    page = (folder / "report.html").read_text()
    assert "Found 1" in page and "data:image/png;base64" in page and "<td>seed</td>" in page
    assert "&lt;i&gt;g0" in page and "<i>" not in page and "http" not in page.split("base64")[0]


@pytest.mark.parametrize("traits", ["phenotype.txt", "phenotype_bin_wNA.txt"])
@pytest.mark.parametrize("sets", ["setlist", "annotations"])
def test_regenies_examples_run_as_they_are(data, traits, sets, capsys):
    files = data / "regenie"
    words = ["test", files / "example_3chr.bed", "--phenotypes", files / traits, "--response", "Y1"]
    words += [
        "--covariate-file",
        files / "covariates.txt",
        "--groups",
        files / f"example_3chr.{sets}",
    ]
    assert main([*map(str, words), "--out", "out.csv"]) == 0
    assert list(pd.read_csv("out.csv")["group"]) == ["SET1", "SET2"]
    assert ("is a case" in capsys.readouterr().out) == ("bin" in traits)


def test_names_with_spaces_between_get_a_hint(capsys):
    with pytest.raises(SystemExit):
        main([*TEST, "--covariates", "x0", "x1"])
    assert "by commas" in capsys.readouterr().err


@pytest.mark.unoptimised
def test_the_summary_names_covariates_and_the_positions_of_findings(capsys):
    examples = Path(__file__).parents[2] / "examples"
    study = ["test", str(examples / "study.bed"), "--phenotypes", str(examples / "traits.txt")]
    assert (
        main([*study, "--response", "height", "--covariates", "age,sex", "--window", "50kb"]) == 0
    )
    variants = pd.read_csv(examples / "study.bim", sep=r"\s+", header=None)
    inside = variants[3][(variants[0] == 1) & variants[3].between(350_000, 399_999)]
    summary = capsys.readouterr().out.split("\n\n")[0]
    assert "Adjusted for age, sex." in summary
    assert f"chr1_w8 at chr1:{inside.min()}-{inside.max()}" in summary

    assert main([*study, "--response", "height", "--window", "50000"]) == 0
    assert "For base pairs, write 50kb." in capsys.readouterr().err
