"""Public names: files."""

from jaxkf.app import plot
from jaxkf.app.frames import to_frame
from jaxkf.app.model_files import load, load_cost, save

__all__ = ["load", "load_cost", "plot", "save", "to_frame"]
