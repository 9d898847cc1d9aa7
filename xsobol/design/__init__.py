"""Inputs, samplers, schemes and run labels."""
