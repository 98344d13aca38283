"""Packs: one smaller file that gives back a camera's file, byte for byte.

Modules whose names start with `v1_` read version 1 of the pack's container, which is no longer written.
"""
