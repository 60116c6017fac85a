"""Honest workers agree on the everyday results of other projects, which keep their meaning."""

import copyreg
import json
import os
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nbart.grid import values
from tests.grid.values.everyday.digests import samples_of

ROOT = Path(__file__).parents[3]
pytestmark = pytest.mark.filterwarnings("ignore")


def again(value):
    return values.loads(values.dumps(value))


def plainly(value):
    return pickle.loads(pickle.dumps(value, 5))


def digests(seed, libraries):
    own = dict.fromkeys(["PYTHONHASHSEED", "MALLOC_PERTURB_", "POLARS_MAX_THREADS"], seed)
    same = {"ARROW_DEFAULT_MEMORY_POOL": "system", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "tests.grid.values.everyday.digests", seed, *libraries]
    return json.loads(subprocess.check_output(command, env=os.environ | own | same, cwd=ROOT))


@pytest.mark.long
@pytest.mark.parametrize(
    "libraries",
    ["numpy scipy pandas", pytest.param("sklearn xarray polars torch", marks=pytest.mark.long)],
)
def test_workers_with_other_seeds_threads_and_histories_agree(libraries):
    first, second = (digests(seed, libraries.split()) for seed in ("1", "5"))
    assert {name.partition(":")[0] for name in first} == set(libraries.split())
    assert [name for name in first if first[name] != second[name]] == []


def test_no_library_is_imported_to_write_a_value():
    program = (
        "import sys; from nbart.grid import values;"
        "values.loads(values.dumps([{1j}, OSError(), range(3)])); values.unship(values.ship(1)[0]);"
        "print(*sys.modules)"
    )
    imported = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"numpy", "pandas", "polars", "pyarrow", "scipy", "sklearn", "torch"} & set(imported)


def test_a_masked_array_has_its_fill_value_under_the_mask_and_is_otherwise_whole():
    before = np.ma.array(np.arange(6.0).reshape(2, 3).T, mask=np.eye(3, 2), fill_value=-1)
    after = again(before)
    assert after.data.tolist() == [[-1, 3], [1, -1], [2, 5]]
    assert (after.tolist(), after.fill_value) == (before.tolist(), -1)
    assert after.strides == plainly(before).strides
    assert before.data[0, 0] == 0
    for array in (*samples_of("numpy")["masked"](), samples_of("numpy")["masked rows"]()[0]):
        assert repr(again(array)) == repr(plainly(array))


def test_a_call_can_ask_for_the_data_under_the_mask(monkeypatch):
    array = np.ma.masked_equal([1, 2, 3], 2) + 1
    _, asked = values.unship(values.ship(values.KeepMasked())[0])
    array.fill_value = 9
    assert values.loads(values.dumps(array, asked)).data.tolist() == array.data.tolist()
    assert again(array).data.tolist() == [2, 9, 4]
    monkeypatch.setitem(copyreg.dispatch_table, np.ma.MaskedArray, lambda it: it.__reduce__())
    assert again(array).data.tolist() == array.data.tolist()


def test_a_frozen_distribution_goes_on_drawing_from_the_generator_that_it_drew_from():
    from scipy import stats

    unseeded, seeded = stats.norm(1, 2), stats.norm(1, 2)
    seeded.random_state = 7
    assert again(unseeded).random_state is unseeded.random_state
    assert again(unseeded).cdf(2) == unseeded.cdf(2)
    assert again(seeded).rvs() == seeded.rvs()


def test_a_tree_finds_the_same_neighbours():
    from tests.grid.values.everyday.of_scipy import points

    for tree in samples_of("scipy")["k-d trees"]():
        assert np.array_equal(again(tree).query(points / 2, 3), tree.query(points / 2, 3))
        assert again(tree).query_pairs(0.1) == tree.query_pairs(0.1)


@pytest.mark.parametrize("first", [99, 3, 0.5, 1e-3])
def test_a_spline_can_be_smoothed_further(first):
    from scipy.interpolate import UnivariateSpline

    x = np.linspace(0, 20, 60)
    after = again(before := UnivariateSpline(x, np.sin(x), s=first))
    for spline in (before, after):
        spline.set_smoothing_factor(first / 20)
    assert np.array_equal(after.get_knots(), before.get_knots())
    assert np.array_equal(after(x), before(x))


@pytest.mark.long
def test_fitted_models_give_the_same_answers():
    from tests.grid.values.everyday.of_sklearn import DOCUMENTS, SAMPLES, X

    for name in ("tf-idf", "counts"):
        model = SAMPLES[name]()
        assert (again(model).transform(DOCUMENTS) != model.transform(DOCUMENTS)).nnz == 0
    for name in ("RandomForestClassifier", "KNeighborsClassifier", "unseeded process"):
        model = SAMPLES[name]()
        assert np.array_equal(again(model).predict(X), model.predict(X))


@pytest.mark.parametrize("name", ["frames", "joins", "shifts", "Arrow columns"])
def test_pandas_frames_come_back_equal(name):
    for before, after in zip(frames := samples_of("pandas")[name](), again(frames), strict=True):
        pd.testing.assert_frame_equal(pd.DataFrame(before), pd.DataFrame(after), check_exact=True)


@pytest.mark.parametrize("name", ["filtered", "odd shapes", "stacked"])
def test_polars_frames_come_back_equal(name):
    for before, after in zip(frames := samples_of("polars")[name](), again(frames), strict=True):
        assert repr(after) == repr(before)
        assert after.equals(before)
        assert after.flags == plainly(before).flags


def test_a_large_column_of_text_is_mapped(tmp_path):
    column = pd.Series(["some text"] * 10**5)
    size = (path := tmp_path / "value").write_bytes(values.dumps(column))
    tracemalloc.start()
    loaded, peak_bytes = values.load_mapped(path, 0, size), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < size / 10
    assert loaded.equals(column)


@pytest.mark.long
@pytest.mark.parametrize("name", ["tensors", "views", "conjugate", "gradients", "quantized"])
def test_tensors_are_what_plain_pickle_gives(name):
    import torch

    def facts(tensors):
        places = [tensor.untyped_storage().data_ptr() for tensor in tensors]
        layouts = [(type(it), it.dtype, it.stride(), it.storage_offset()) for it in tensors]
        flags = [(it.requires_grad, it.untyped_storage().resizable()) for it in tensors]
        return layouts, flags, [places.index(place) for place in places]

    tensors = list(samples_of("torch")[name]())
    for found in (again(tensors), values.unship(values.ship(tensors)[0])[0]):
        assert facts(found) == facts(plainly(tensors))
        assert all(map(torch.equal, found, tensors))


@pytest.mark.long
def test_tensors_of_every_kind_keep_their_numbers():
    for tensor in (*samples_of("torch")["dtypes"](), *samples_of("torch")["sparse"]()):
        after = again(tensor)
        assert (after.dtype, after.layout) == (tensor.dtype, tensor.layout)
        assert after.to_dense().tolist() == tensor.to_dense().tolist()


@pytest.mark.long
def test_a_model_and_its_optimiser_train_on_as_they_would_have():
    from tests.grid.values.everyday.of_torch import numbers, trained

    def step(model, optimiser, _):
        optimiser.zero_grad()
        model(numbers()).square().sum().backward()
        optimiser.step()
        return [each.tolist() for each in model.parameters()]

    after = again(before := trained())
    assert after[0][0].weight is after[0][3].weight
    assert step(*after) == step(*before)


@pytest.mark.long
def test_a_large_tensor_is_mapped_in_private(tmp_path):
    import torch

    size = (path := tmp_path / "value").write_bytes(values.dumps(torch.ones(10**6)))
    first, second = (values.load_mapped(path, 0, size) for _ in range(2))
    assert str(path) in Path("/proc/self/maps").read_text()
    first += 1
    assert (first.sum(), second.sum()) == (2 * 10**6, 10**6)
