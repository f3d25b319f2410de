import io

import pytest


class Drawn:
    """What a figure holds once it is rendered. An artist's gid names the variable it shows."""

    def __init__(self, figure):
        figure.savefig(io.BytesIO(), format="png", dpi=30)
        self.figure = figure
        self.panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
        self.titles = [axes.get_title() for axes in self.panels]
        self.heading = " ".join(text.get_text() for text in figure.texts).replace("\n", " ")
        self.legend = [text.get_text() for box in figure.legends for text in box.get_texts()]

    def all(self, gid, panel=0):
        return [artist for artist in self.panels[panel].get_children() if artist.get_gid() == gid]

    def one(self, gid, panel=0):
        (artist,) = self.all(gid, panel)
        return artist


@pytest.fixture(scope="session")
def drawn():
    return Drawn
