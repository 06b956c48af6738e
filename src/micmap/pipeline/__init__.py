"""The only code that joins stages: files in, results out."""
