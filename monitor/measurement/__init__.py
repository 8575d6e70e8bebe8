"""What a grid's readings are. `inference.infer_measurement_model` gives a `MeasurementModel` of the right kind."""
