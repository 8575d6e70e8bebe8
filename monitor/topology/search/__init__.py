"""Local search over topologies: `moves` lists the neighbours, `scores` predicts their fit, and `local` descends."""
