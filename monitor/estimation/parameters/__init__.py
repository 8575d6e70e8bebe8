"""The impedances and gains of a given topology: `wls.fit_lines` first, then `calibration`, then `update` online."""
