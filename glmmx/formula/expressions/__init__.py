"""The value of each variable of a formula, on the training rows and on new ones."""
