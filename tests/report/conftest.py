import base64
import io
import itertools
from html.parser import HTMLParser

import numpy as np
import pytest
import torch
from PIL import Image

from stimtrain.api.train import train
from stimtrain.control.base import Controller
from stimtrain.estimation.paper import PaperEstimator
from stimtrain.tasks.digits import digits
from stimtrain.tissue.rate import RateTissue


class Scatter(Controller):
    """Random stimuli: a report needs a run that moves the weights, not one that learns."""

    def plan(self, estimate, rule, cycles_left):
        electrodes = self.bench.electrodes
        return torch.as_tensor(self.bench.rng.uniform(0, electrodes.high, electrodes.n_electrodes))

    def inner_objective(self):
        return [3.0, 2.0, 1.5]


class Page(HTMLParser):
    """A report as a browser reads it."""

    def __init__(self, path):
        super().__init__()
        self.elements, self.texts, self._last = [], [], None
        self.feed(path.read_text(encoding="utf-8"))
        self.text = "\n".join(text for tag, text in self.texts if tag not in ("style", "script"))

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        self._last = tag

    def handle_endtag(self, tag):
        self._last = None

    def handle_data(self, data):
        if data.strip():
            self.texts.append((self._last, " ".join(data.split())))

    def within(self, name):
        return [text for tag, text in self.texts if tag == name]

    def sources(self):
        """What each figure, by its title, says that it comes from."""
        pairs = itertools.pairwise(self.texts)
        return {title: source for (tag, title), (then, source) in pairs if (tag, then) == ("h3", "small")}

    def attributes(self, name):
        return [attributes[name] for _, attributes in self.elements if name in attributes]

    def pictures(self, description):
        """The pixels [rows, columns, RGBA] of each image with this alternative text."""
        sources = [found["src"] for _, found in self.elements if found.get("alt") == description]
        return [
            np.array(Image.open(io.BytesIO(base64.b64decode(src.split(",")[1]))).convert("RGBA"))
            for src in sources
        ]


@pytest.fixture(scope="session")
def read_page():
    return Page


@pytest.fixture(scope="session")
def store_run():
    def store(folder, task, cycles=4, seed=0, wrap=lambda tissue: tissue, **options):
        tissue = wrap(RateTissue(task.naive_network(seed), task.physics.rule, seed=seed))
        options = {"controller": Scatter(), "estimator": PaperEstimator(), "report": False} | options
        train(task, tissue, cycles=cycles, seed=seed, folder=folder, **options)
        return folder

    return store


@pytest.fixture(scope="session")
def digits_run(store_run, tmp_path_factory):
    return store_run(tmp_path_factory.mktemp("digits"), digits(n_neurons=40), cycles=6)
