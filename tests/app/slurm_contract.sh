#!/bin/bash
# Uses each feature of Slurm that the project relies on, and prints what came of it.
submit() {
  local line=$1
  shift
  printf '#!/bin/bash\n%s\n' "$line" | sbatch --parsable --mem=10M --time=00:01:00 "$@"
}

export WORD=exported
second_fails='echo "$WORD $SLURM_CPUS_PER_TASK $SLURM_JOB_NAME" >"task$SLURM_ARRAY_TASK_ID"
[ "$SLURM_ARRAY_TASK_ID" != 2 ]'
array=$(submit "$second_fails" --array=1-2 --cpus-per-task=1 --job-name tasks)
after_any=$(submit 'grep . task* >&2' --dependency="afterany:$array" --output "a log")
after_failure=$(submit true --dependency="afterok:$after_any:$array" --kill-on-invalid-dep=yes)
after_success=$(submit false --dependency="afterok:$after_any" --kill-on-invalid-dep=yes)
printf '#!/bin/bash\ntrue\n' >"a job.sh"
answer=$(sbatch --dependency="afterok:$array" "$PWD/a job.sh")
cancelled=${answer##* }
echo "${answer% *}"
echo "listed while it waits: $(squeue -j "$cancelled" | grep -cw "$cancelled")"
scancel "$cancelled"

while [ -n "$(squeue --noheader)" ]; do sleep 0.1; done
cat "a log"
for name in after_any after_failure after_success cancelled; do
  echo "$name: $(squeue --noheader --states=all --format=%T -j "${!name}")"
done
echo "listed when it is over: $(squeue -j "$after_any" | grep -cw "$after_any")"

refused() { "$@" 2>errors || head -n 1 errors | cut -d. -f1; }
refused squeue -j 9999
refused submit true --partition=absent
refused sbatch <<<true
