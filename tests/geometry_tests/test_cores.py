"""Work shared among the cores gives the same bits, obeys the thread settings, and is safe anywhere."""

import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import distributed
import numpy as np
import pytest

import geometry
from geometry import simulate
from geometry.epipolar.quick import quick_estimates
from moments.support import cores
from moments.support.jit import one_off
from moments.support.results import jsonable

PAIRS = [(pair.x1, pair.x2) for pair in (simulate.two_views(30, noise=0.5, seed=seed) for seed in range(150))]
SCENE = simulate.disturbed(simulate.scene(12, 3000, model="PINHOLE", track_length=4))


def everything(_=None):
    results = [
        np.array([result.F for result in geometry.estimate_fundamentals(PAIRS)]),
        geometry.triangulate(SCENE.cameras, SCENE.tracks).points,
        *(
            geometry.bundle_adjust(SCENE, solver=s, max_iterations=2).scene.points
            for s in ("dense", "iterative")
        ),
    ]
    return [result.tobytes() for result in results]


@pytest.fixture
def threads(monkeypatch):
    return lambda count: monkeypatch.setattr(cores, "thread_count", lambda: count)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_same_bits_on_any_cores_and_in_threads_forks_and_dask(threads):
    threads(1)
    expected = everything()
    threads(3)
    assert everything() == expected
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(everything, range(3))) == [expected] * 3
    if hasattr(os, "fork"):
        with multiprocessing.get_context("fork").Pool(1) as children:
            assert children.apply_async(everything).get(timeout=120) == expected
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        assert client.gather(client.map(everything, range(2))) == [expected] * 2


def meet_another_thread(_=None):
    barrier = threading.Barrier(2, timeout=60)
    return sorted(cores.in_threads(lambda _: barrier.wait(), range(2)))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_two_threads_do_work_at_once_also_after_a_fork(threads):
    threads(2)
    assert meet_another_thread() == [0, 1]
    if hasattr(os, "fork"):
        with multiprocessing.get_context("fork").Pool(1) as children:
            assert children.apply_async(meet_another_thread).get(timeout=120) == [0, 1]


def test_calls_nest_raise_and_draw_their_items_in_the_callers_thread(threads):
    threads(4)
    drawn_by = (threading.get_ident() for _ in range(40))
    assert set(cores.in_threads(lambda thread: thread, drawn_by)) == {threading.get_ident()}
    assert cores.in_threads(lambda n: sum(cores.in_threads(abs, range(n))), range(5)) == [0, 0, 1, 3, 6]
    with pytest.raises(ZeroDivisionError):
        cores.in_threads(lambda n: 1 / (n - 17), range(10**9))


@pytest.mark.skipif(sys.platform != "linux", reason="sets the processor affinity")
@pytest.mark.parametrize(
    "setting",
    [
        "os.environ['OMP_NUM_THREADS'] = '1'",
        "os.environ['NUMBA_NUM_THREADS'] = '1'",
        "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])",
        "import numba; numba.set_num_threads(1)",
        "import numpy, threadpoolctl; threadpoolctl.threadpool_limits(1)",
    ],
)
def test_the_usual_settings_limit_the_threads(setting):
    code = (
        f"import os; from moments.support.cores import thread_count as n; print(n()); {setting}; print(n())"
    )
    unset = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}
    before, after = subprocess.check_output([sys.executable, "-c", code], env=unset).split()
    if before == b"1":
        pytest.skip("needs two cores")
    assert after == b"1"


@pytest.mark.parametrize(("count", "noise"), [(8, 0.0), (8, 1.0), (30, 0.0), (30, 1.0), (300, 1.0)])
def test_the_quick_path_agrees_with_the_general_one_and_with_the_interpreter(count, noise):
    pair = simulate.two_views(count, noise=noise)
    (quick,) = quick_estimates([(pair.x1, pair.x2)])
    # Homogeneous rows take the general path.
    general = geometry.estimate_fundamental(np.c_[pair.x1, np.ones(count)], pair.x2)
    assert jsonable(general) == jsonable(quick)
    with one_off():
        assert jsonable(geometry.estimate_fundamental(pair.x1, pair.x2)) == jsonable(quick)


@pytest.mark.parametrize("change", [lambda x: x * np.nan, lambda x: x * 1e101, lambda x: x * 0, np.fliplr])
def test_the_quick_path_leaves_what_is_unusable_or_degenerate(change):
    x1, _ = PAIRS[0]
    assert quick_estimates([(change(PAIRS[0][change is not np.fliplr]), x1), PAIRS[1]])[0] is None


def test_the_first_command_compiles_nothing(tmp_path):
    np.savetxt(tmp_path / "matches.txt", np.hstack(PAIRS[0]))
    command = [sys.executable, "-m", "geometry.cli", "fundamental", tmp_path / "matches.txt"]
    subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)
    assert not list(tmp_path.rglob("*.nbc"))
