"""What follows from a fit: prediction, influence and simulation. Arrays in, arrays out."""
