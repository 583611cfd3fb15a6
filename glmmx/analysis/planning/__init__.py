"""Studies that have not been run: simulation on new rows, chosen parameters, and power."""
