"""Other responses on the same design: simulated, bootstrapped or given."""
