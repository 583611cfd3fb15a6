"""From the variables' values to X, Z and the response."""
