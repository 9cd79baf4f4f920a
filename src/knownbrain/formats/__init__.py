"""Files. Every convention other than RAS millimetres is converted here and nowhere else."""
