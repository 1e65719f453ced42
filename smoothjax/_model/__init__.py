"""What users write and pass: models, parameters, distributions and series, with their checks and the statuses."""
