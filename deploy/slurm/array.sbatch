#!/bin/bash
# A study as an array job, with no driver and no network. Each task writes a cube of its own:
#   sbatch --array=1-100 deploy/slurm/array.sbatch study.py shards 100
#   lostat merge shards/*.zarr --out study.zarr
# To resume some tasks, submit them again with the same count: --array=7,31-33 study.py shards 100
# What follows the count goes to `lostat run`.
#SBATCH --job-name=lostat-shard
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail

usage="usage: sbatch --array=1-N array.sbatch STUDY FOLDER N [options of lostat run]"
study=${1:?$usage} folder=${2:?$usage} count=${3:?$usage} task=${SLURM_ARRAY_TASK_ID:?$usage}
shift 3
exec lostat run "$study" --out "$folder/$task.zarr" --shard "$task/$count" "$@"
