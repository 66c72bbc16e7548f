#!/bin/bash
# Train on several nodes. Edit the resources below, activate your environment, then:
#
#     sbatch recipes/slurm.sbatch --data /path/to/data --optimizer sppdm --tuned
#
# The elastic variant carries on while at least MIN_NODES nodes are left:
#
#     MIN_NODES=3 sbatch --nodes 4 --no-kill recipes/slurm.sbatch --optimizer pairwise-sgd ...
#
# The arguments go to the recipe. These variables change the rest:
#
#   RECIPE          by default cifar
#   RANKS_PER_NODE  by default one for each GPU
#   RUN_DIR         where the metrics and checkpoints go, on a shared file system
#   CHECKPOINT_DIR  another place for the checkpoints, such as each node's own disk; but a requeued
#                   job may get other nodes
#   MAX_REQUEUES    how often a failed job is requeued (3)
#   MAX_RESTARTS    with MIN_NODES, how often torchrun restarts the ranks (10)
#   RDZV_ENDPOINT   with MIN_NODES, the host of the rendezvous (the first node)
#   TORCH_ELASTIC_SHUTDOWN_TIMEOUT
#                   seconds for saving after the job gets SIGTERM (240); after a worker's death,
#                   and always in torch 2.9, torchrun allows 30

#SBATCH --job-name=pdopt
#SBATCH --nodes=2
#SBATCH --gpus-per-node=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@300
#SBATCH --open-mode=append

set -euo pipefail

recipe=${RECIPE:-cifar}
run_dir=${RUN_DIR:-runs/$SLURM_JOB_ID} # on a shared file system; a requeued job keeps its id
head_node=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
port=$((20000 + SLURM_JOB_ID % 10000))

# Some versions of srun do not inherit --cpus-per-task. And after a SIGTERM, torchrun would give the
# ranks only 30 s to save.
export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}
export TORCH_ELASTIC_SHUTDOWN_TIMEOUT=${TORCH_ELASTIC_SHUTDOWN_TIMEOUT:-240}

if [[ -z ${MIN_NODES:-} ]]; then
    # A static rendezvous numbers the ranks in node order, which keeps a ring's edges inside nodes.
    # SLURM_NODEID is expanded on each node, hence the single quotes.
    # shellcheck disable=SC2016
    launch='exec torchrun --node-rank "$SLURM_NODEID" "$@"'
    rendezvous=(--nnodes "$SLURM_JOB_NUM_NODES" --master-addr "$head_node" --master-port "$port")
else
    # Otherwise the surviving launchers keep the address of a store whose node may be gone.
    export TORCH_DISABLE_SHARE_RDZV_TCP_STORE=1
    launch='exec torchrun "$@"'
    rendezvous=(
        --nnodes "$MIN_NODES:$SLURM_JOB_NUM_NODES" --max-restarts "${MAX_RESTARTS:-10}"
        --rdzv-backend c10d --rdzv-endpoint "${RDZV_ENDPOINT:-$head_node:$port}"
        --rdzv-id "$SLURM_JOB_ID-${SLURM_RESTART_COUNT:-0}"
    )
fi

srun --kill-on-bad-exit=0 ${MIN_NODES:+--no-kill --wait=0} bash -c "$launch" torchrun \
    "${rendezvous[@]}" \
    --nproc-per-node "${RANKS_PER_NODE:-gpu}" \
    -m "torch_pdopt.recipes.$recipe" \
    --checkpoint-dir "${CHECKPOINT_DIR:-$run_dir/checkpoints}" \
    --metrics "$run_dir/metrics.jsonl" \
    "$@" &
step=$!

# Five minutes before the time limit: make the ranks save and stop, then queue the job again.
out_of_time() {
    scancel --signal=TERM "$SLURM_JOB_ID"
    wait "$step" || true
    scontrol requeue "$SLURM_JOB_ID"
    exit
}
trap out_of_time USR1

status=0
wait "$step" || status=$?
if ((status != 0)); then
    # SLURM_RESTART_COUNT would also count the requeues for the time limit.
    mkdir -p "$run_dir"
    echo "$status" >>"$run_dir/failures-$SLURM_JOB_ID"
    if (($(wc -l <"$run_dir/failures-$SLURM_JOB_ID") <= ${MAX_REQUEUES:-3})); then
        scontrol requeue "$SLURM_JOB_ID"
    fi
fi
exit "$status"
