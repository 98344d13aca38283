"""Packs: one smaller file that gives back a camera's file, byte for byte.

Modules whose names start with `v1_` belong to version 1 of the pack's container. The others do not depend on it.
"""
