"""Changes in a radial network whose smart meters leave more than their own noise in the residuals."""
