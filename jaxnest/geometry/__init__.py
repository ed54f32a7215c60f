"""Geometry on point sets: arrays in, arrays out."""
