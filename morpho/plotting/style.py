"""The look that all figures share: sizes for print, colours, and text that stays text."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from morpho.arrays import Floats

WIDTH = 7.2  # inches: a journal's two columns
DPI = 300
# Dots an inch at which meshes are rendered. The report, which is for screens, lowers it.
MESH_DPI = ContextVar("mesh_dpi", default=DPI)
TIE = "\N{NO-BREAK SPACE}"

# Okabe and Ito's colours, which stay apart under every common colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
BLUE, ORANGE = COLOURS[:2]
GREY = "#666666"
MARKERS = "os^Dv<>"

SEQUENTIAL = mpl.colormaps["viridis"]
# Without its darkest ends, on which a black outline would be lost.
DIVERGING = ListedColormap(mpl.colormaps["RdBu_r"](np.linspace(0.06, 0.94, 255)))
RISING = ListedColormap(DIVERGING(np.linspace(0.5, 1, 128)))  # for statistics without a sign
# For maps drawn over grey anatomy: saturated at the threshold, and brighter beyond it.
WARM = ListedColormap(mpl.colormaps["YlOrRd_r"](np.linspace(0.12, 0.82, 128)))
COOL = ListedColormap(mpl.colormaps["YlGnBu_r"](np.linspace(0.12, 0.66, 128)))

_SETTINGS: Any = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.titley": 1.0,  # the search for a free place is slow
    "axes.labelsize": 8,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "figure.titlesize": 9.5,
    "figure.titleweight": "bold",
    "figure.labelsize": 7,
    "legend.fontsize": 7,
    "legend.title_fontsize": 7,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.5,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "text.usetex": False,
    "text.parse_math": True,  # for logarithmic axes; `plain` protects everything else
    "pdf.fonttype": 42,  # journals ask for text that can be edited
    "ps.fonttype": 42,
}

_P = ParamSpec("_P")
_R = TypeVar("_R")


def styled(draw: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run a function under morpho's settings, and leave the user's as they were."""

    @wraps(draw)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with mpl.rc_context(_SETTINGS):
            return draw(*args, **kwargs)

    return wrapper


class PrintFigure(Figure):
    """A figure that pyplot does not know, which saves at print resolution and shows in Jupyter."""

    @styled
    def draw(self, renderer: Any) -> None:
        super().draw(renderer)  # ticks are made this late

    @styled
    def savefig(self, fname: Any, **options: Any) -> None:
        super().savefig(fname, **{"dpi": DPI, **options})

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=130)
        return stream.getvalue()


def new_figure(height: float, width: float = WIDTH, title: str = "", note: str = "") -> Figure:
    """An empty figure, in inches, with a title above and small print below.

    Call it from a function that is `styled`. Both texts are made `plain` here.
    """
    title = plain(title, int(11.5 * width))
    note = "\n".join(plain(paragraph, int(18 * width)) for paragraph in note.split("\n"))
    lines = len(title.splitlines()) * 0.18 + len(note.splitlines()) * 0.12
    figure = PrintFigure((width, height + lines), layout="constrained", facecolor="white")
    FigureCanvasAgg(figure)
    if title:
        figure.suptitle(title)
    if note:
        figure.supxlabel(note, color="#444444")
    return figure


def plain(text: object, width: int | None = None) -> str:
    """Text that matplotlib will not read as mathematics, wrapped to ``width`` characters."""
    printable = "".join(c if c.isprintable() or c == TIE else " " for c in str(text))
    if width:
        printable = textwrap.fill(
            printable, width, max_lines=7, placeholder=" …", break_on_hyphens=False
        )
    return printable.replace("$", r"\$")


def with_units(name: str, units: str) -> str:
    return f"{name} ({units})" if units else name


def show_image(axes: Axes, image: Floats, title: str = "") -> None:
    """Put a rendered view on axes without a frame. Their labels can still be set."""
    axes.imshow(image, interpolation="antialiased", interpolation_stage="rgba")
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    if title:
        axes.set_title(plain(title), pad=3)
