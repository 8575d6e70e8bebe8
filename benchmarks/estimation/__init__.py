"""The accuracy, time and memory of learning a model."""
