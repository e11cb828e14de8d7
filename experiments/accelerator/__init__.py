"""One command that checks and times jadmm on whatever device JAX has."""
