#!/usr/bin/env bash
# Run each study that needs no peer at a toy size, two at a time. The figures mean nothing.
set -euo pipefail
cd "$(dirname "$0")"
BENCH_OUT="$(mktemp -d)"
trap 'rm -rf "$BENCH_OUT"' EXIT
export BENCH_OUT BENCH_TOY=1 OPENBLAS_NUM_THREADS=1

studies="awkward.py --events 1 --seeds 1
chains.py
cores.py small
gpu_plan.py demo
large.py --against HEAD genomes plan
paper.py --draws 200 --repeats 2
reading.py
scaling.py
selection.py 3
study_designs.py --sets 1 --only batch
unions.py --events 1 --seeds 1
wald.py 1 block
whole_job.py --against HEAD demo small"
if [ -n "${EAUGJAX_DATA:-}" ]; then
    studies+="
batches.py
many_tails.py --seeds 1 curves
calibration.py --sets 1 --designs block,bardet
expression.py raw arabidopsis
loci.py demo simgwas
placement.py ghosts --sets 1
real_tails.py 1 1
relatives.py --sets 1
responses.py --sets 1
sampler.py
tail_speed.py --against HEAD null
tails.py --seeds 1 1e-8"
fi
xargs -P 2 -L 1 sh -c '"$0" "$@" > /dev/null && echo "ran $*"' "${PYTHON:-python}" <<< "$studies"
