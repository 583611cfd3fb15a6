"""Labelled answers about a fit: each module turns one kind of question into pandas objects."""
