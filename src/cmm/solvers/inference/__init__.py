"""What measured records tell about a model: their likelihood, a fit, and a check."""
