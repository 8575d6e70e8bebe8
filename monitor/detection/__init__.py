"""Tests on each snapshot's residuals, and the incidents that they raise. `engine.detector` puts them together."""
