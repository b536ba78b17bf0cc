"""Reading figures and pages back, for the tests of both."""

from html.parser import HTMLParser

import numpy as np
from matplotlib.text import Text

BLOB = (-14.0, 10.0, 6.0)
ODD_GROUP = "$x_$ <i>é</i>"  # not valid as mathematics, and valid as HTML
ODD_NAME = "</script></title><b>R&D {{ 1 }}</b>"


def texts(figure):
    shown = (text.get_text() for text in figure.findobj(Text))
    return " ".join(" ".join(shown).split())


def panels(figure):
    """By title, the pixels of the first panel that has it."""
    pictured = [axes for axes in figure.axes if axes.images]
    return {axes.get_title(): np.asarray(axes.images[0].get_array()) for axes in pictured[::-1]}


def tinted(image, colour):
    """Which pixels are clearly "warm" or "cool"."""
    redder = image[..., 0].astype(int) - image[..., 2]
    return (redder if colour == "warm" else -redder) > 40


class Page(HTMLParser):
    """A report's tags, and by section its text and its tables' rows."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.rows = [], {}, {}
        self._section, self._hidden, self._cell = "header", False, False
        self.feed(path.read_text("utf-8"))
        self.text = {name: " ".join(text.split()) for name, text in self.text.items()}

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._hidden, self._cell = tag in ("script", "style"), tag in ("td", "th")
        if tag == "section":
            self._section = dict(attributes)["id"]
        elif tag == "tr":
            self.rows.setdefault(self._section, []).append([])
        elif self._cell:
            self.rows[self._section][-1].append("")

    def handle_endtag(self, tag):
        self._hidden = self._cell = False

    def handle_data(self, data):
        if not self._hidden:
            self.text[self._section] = f"{self.text.get(self._section, '')} {data}"
        if self._cell:
            self.rows[self._section][-1][-1] += data

    def count(self, tag):
        return sum(name == tag for name, _ in self.tags)
