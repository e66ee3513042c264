#!/bin/bash
#SBATCH --job-name=kryduce-queues
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00

# Submit from the repository's top folder, with kryduce[fast,mpi] installed against the site's MPI.
# Compile the kernel once, so that the ranks do not all do it.
python -c "import kryduce; kryduce.backends.warm_up()"

# "-m mpi4py" aborts every rank if one of them dies.
srun python -m mpi4py examples/ranks/queues.py 10000
