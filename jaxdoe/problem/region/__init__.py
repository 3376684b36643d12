"""Where a run may lie: the factors, their coding, the constraints and the candidates."""
