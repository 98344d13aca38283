"""The smoe encoder's fits, searches and choices. They are free to change.

A *cell* is a square of a regular grid over a plane, and so a candidate for a block. A *cost* is a rate-distortion
cost: the squared error in quantiser steps, plus `rate_model.LAMBDA` for each bit.
"""
