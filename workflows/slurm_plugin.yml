# For --use-plugin: every step becomes a Slurm job. Nipype does not pass the steps' declared memory
# on to Slurm, so ask for enough here.
plugin: SLURM
plugin_args:
  sbatch_args: --cpus-per-task=1 --mem=2G --time=00:30:00
  max_jobs: 100
