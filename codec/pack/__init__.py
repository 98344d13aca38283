"""Packs: one smaller file that gives back a camera's own, byte for byte."""
