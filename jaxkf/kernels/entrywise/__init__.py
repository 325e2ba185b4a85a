"""Rewrite the step of a loop as arithmetic on the single entries of its matrices, for a CPU.

XLA compiles each matrix operation into a loop nest of its own. Written out, a step becomes straight
vector code across the lanes: transposes and slices vanish, and so does all work on entries that are
known zeros, known ones, repeated or unused.
"""

from jaxkf.kernels.entrywise.body import Body, Step, as_given, written_out
from jaxkf.kernels.entrywise.rules import ELEMENTWISE, length

__all__ = ["ELEMENTWISE", "Body", "Step", "as_given", "length", "written_out"]
