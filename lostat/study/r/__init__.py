"""R functions in a study, run by a lasting R process."""
