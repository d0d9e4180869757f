"""Users' tables, outcomes, labels and options become checked values here, and nowhere else."""
