"""Per-snapshot statistics: rolling covariance, recursive least squares, noise levels."""
