#!/bin/bash
#SBATCH --job-name=smoothjax
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --time=00:10:00

# For GPUs, ask for one task for each: --ntasks-per-node=4 --gpus-per-node=4.
srun python smooth.py
