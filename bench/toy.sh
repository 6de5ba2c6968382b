#!/usr/bin/env bash
# Run each study that needs no peer at a toy size, two at a time. The figures mean nothing.
set -euo pipefail
cd "$(dirname "$0")/.."
BENCH_OUT="$(mktemp -d)"
trap 'rm -rf "$BENCH_OUT"' EXIT
export BENCH_OUT BENCH_TOY=1 OPENBLAS_NUM_THREADS=1

studies="tails awkward --events 1 --seeds 1
solver chains
solver cores small
solver gpu_plan demo
real large --against HEAD genomes plan
paper experiments --draws 200 --repeats 2
real reading
solver scaling
level selection 3
level study_designs --sets 1 --only batch
tails unions --events 1 --seeds 1
level wald 1 block
real whole_job --against HEAD demo small"
if [ -n "${EAUGJAX_DATA:-}" ]; then
    studies+="
real batches
tails many --seeds 1 curves
level calibration --sets 1 --designs block,bardet
real expression raw arabidopsis
real loci demo simgwas
level placement ghosts --sets 1
tails real 1 1
level relatives --sets 1
level responses --sets 1
solver sampler
tails speed --against HEAD null
tails known --seeds 1 1e-8"
fi
xargs -P 2 -L 1 sh -c '"$0" -m bench "$@" > /dev/null && echo "ran $*"' "${PYTHON:-python}" <<< "$studies"
