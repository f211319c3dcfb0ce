#!/bin/bash
# One Slurm job for each participant, then one for the group.
# Usage: array_job.sh BIDS_DIR OUTPUT_DIR CONFIG.toml
set -euo pipefail
export BIDS_DIR=$1 OUTPUT_DIR=$2 CONFIG=$3
PARTICIPANTS=$(cd "$BIDS_DIR" && echo sub-*/ | tr -d /)
export PARTICIPANTS

array=$(sbatch --parsable --array="1-$(wc -w <<<"$PARTICIPANTS")" --cpus-per-task=1 --mem=2G <<'JOB'
#!/bin/bash
participant=$(cut -d' ' -f"$SLURM_ARRAY_TASK_ID" <<<"$PARTICIPANTS")
cma-neuro "$BIDS_DIR" "$OUTPUT_DIR" participant --config "$CONFIG" --participant-label "$participant"
JOB
)

# afterany: if a participant's job fails, the group level says who is missing.
sbatch --parsable --dependency="afterany:${array%%;*}" --cpus-per-task=1 --mem=4G <<'JOB'
#!/bin/bash
cma-neuro "$BIDS_DIR" "$OUTPUT_DIR" group --config "$CONFIG"
JOB
