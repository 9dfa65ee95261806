"""Schur complements, their factors, and conjugate gradients."""
