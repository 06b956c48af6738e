"""Reading and writing: audio, tables, labels, results and other programs' formats."""
