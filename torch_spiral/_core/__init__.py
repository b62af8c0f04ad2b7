"""What the algorithm computes with: the penalty, the geometry, the stepsizes and the iterate."""
