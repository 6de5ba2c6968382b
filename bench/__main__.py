"""Run a study, or one part of it with that part's options. The status is 1 if a limit fails.

python -m bench STUDY [PART [OPTION ...]]
"""

import argparse
import runpy
import subprocess
import sys

from bench.shared.common import MISSED, OUT, ROOT, TOY

STUDIES = {
    "solver": "speed mice cores scaling sampler chains gpu_plan",
    "tails": "known unions awkward many real speed peer",
    "level": "calibration placement hard_cases responses study_designs relatives wald selection",
    "real": "expression loci batches large whole_job reading",
    "paper": "experiments",
}


def run_part(study, part, options):
    OUT.mkdir(exist_ok=True)
    sys.argv = [part, *options]
    runpy.run_module(f"bench.{study}.{part}", run_name="__main__", alter_sys=True)
    return bool(MISSED) and not TOY


def run_study(study):
    """Each part has a process of its own, since some choose JAX's devices or measure memory."""
    command = [sys.executable, "-m", "bench", study]
    parts = STUDIES[study].split()
    failed = [part for part in parts if subprocess.run([*command, part], cwd=ROOT).returncode]
    print(f"\nFAILED: {', '.join(failed)}." if failed else "\nAll limits hold.")
    return bool(failed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("part", nargs="?")
    parser.add_argument("options", nargs=argparse.REMAINDER)
    study, part, options = vars(parser.parse_args()).values()
    if part is None:
        return run_study(study)
    if part not in STUDIES[study].split():
        parser.error(f"the parts of {study} are: {STUDIES[study]}")
    return run_part(study, part, options)


sys.exit(main())
