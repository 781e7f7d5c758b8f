"""States saved by earlier releases. The files in fixtures/ are never rewritten: a new format gets a new folder.

Each was saved after the first half of the data below. ``expected.json`` holds its reading then, and after the rest.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import confseq
from confseq import _storage
from confseq.adapters import LinearProblem, certified_sgd

FOLDER = Path(__file__).with_name("fixtures") / "v1"
VALUES = np.arange(1, 201) * 0.6180339887498949 % 1
STEP_SIZES = 2 / np.arange(2, 202)


def feed(obj, half):
    steps = slice(100 * half, 100 * half + 100)
    values, name = VALUES[steps], type(obj).__name__
    if name.endswith("Certificate"):
        xs = np.outer(STEP_SIZES[steps], [0.3, -0.2])
        noise = np.stack([np.sin(np.outer(values, [40, 50, 60])), np.cos(np.outer(values, [70, 80, 90]))], axis=2)
        obj.extend(xs, xs[:, None] + noise, STEP_SIZES[steps])
    else:
        beside = {
            "SubGaussian": {"variance": 2},
            "EmpiricalBernstein": {"limit": 3 + half},
            "DifferenceCS": {"arm": np.arange(100) % 2},
        }
        obj.extend(values, **beside.get(name, {}))


def reading(obj):
    names = ("n", "lower", "upper", "sum", "bound", "log_e_value", "p_value", "point")
    return np.hstack([getattr(obj, name) for name in names if hasattr(obj, name)]).tolist()


def solve(path, budget):
    problem = LinearProblem(VALUES.reshape(-1, 2), np.sign(VALUES[::2] - 0.4), mu=0.5)
    return certified_sgd(problem, tol=1e-6, budget=budget, batch_size=8, seed=0, checkpoint=path)


def monitor():
    import torch

    from confseq.adapters import BoundedGradients
    from confseq.adapters.torch import Monitor

    model = torch.nn.Linear(1, 2).double()
    optimizer = torch.optim.SGD(model.parameters(), weight_decay=0.5)
    return Monitor(model, torch.nn.CrossEntropyLoss(), optimizer, noise=BoundedGradients(2), tol=0.01)


@pytest.fixture(scope="module")
def expected():
    return json.loads((FOLDER / "expected.json").read_text())


def test_every_class_has_a_file():
    saved = {_storage.read(path)[0]["class"] for path in FOLDER.glob("*.npz")}
    assert saved == {name for names in _storage._HOMES.values() for name in names}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.npz")), ids=lambda path: path.stem)
def test_an_object_opens_and_goes_on(path, expected):
    obj = confseq.load(path)
    assert reading(obj) == pytest.approx(expected[path.stem][0], rel=1e-9)
    feed(obj, 1)
    assert reading(obj) == pytest.approx(expected[path.stem][1], rel=1e-7)


def test_a_run_resumes(tmp_path, expected):
    shutil.copy(FOLDER / "solver.run", tmp_path / "run")
    assert reading(solve(tmp_path / "run", 1600)) == pytest.approx(expected["solver"], rel=1e-7)


def test_a_monitor_opens(expected):
    torch = pytest.importorskip("torch")
    restored = monitor()
    restored.load_state_dict(torch.load(FOLDER / "monitor.pt", weights_only=True))
    assert reading(restored) == pytest.approx(expected["monitor"], rel=1e-9)
