"""Real logs that are not part of the project, from the folder that JAXKF_REFERENCE_DATA names."""

import os
import sys
from pathlib import Path

import pandas as pd


def tables(folder, source, *names):
    """The CSV files of one recording. Without them the example says where they are, and ends."""
    path = Path(os.environ.get("JAXKF_REFERENCE_DATA", "."), "navigation", folder)
    if not path.is_dir():
        print(f"This example needs {', '.join(names)} in {path}, as made from {source}.")
        sys.exit()
    return [pd.read_csv(path / name) for name in names]
