"""A figure one column wide, in the style of `figures`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from testbed.files.atomic import replacing
from testbed.studies.figures.style import COLUMN_IN, RC


@contextmanager
def paper_figure(path: Path, height_in: float, width_in: float = COLUMN_IN) -> Iterator[Figure]:
    """Saves it as `path`, and as a PDF beside that. A dollar sign in a user's text stays one."""
    with matplotlib.rc_context(RC | {"text.parse_math": False}):
        figure = Figure(figsize=(width_in, height_in))
        yield figure
        for target in (path, path.with_suffix(".pdf")):
            with replacing(target) as partial:
                figure.savefig(partial, format=target.suffix[1:])
