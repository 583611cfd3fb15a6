"""Tests of terms, of constraints and between models."""
