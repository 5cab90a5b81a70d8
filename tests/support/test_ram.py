import sys

import pytest
from references import run_python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's memory figures")


def test_what_cannot_fit_is_refused_with_its_size_and_a_remedy():
    printed = run_python("""
        import resource
        space = fs.FEM1D(np.linspace(0, 1, 10**6))
        resource.setrlimit(resource.RLIMIT_DATA, (4 * 10**9, 4 * 10**9))
        for request in (
            lambda: fs.solve_fde(lambda t, y: -y, 0.5, (0, 1), 1.0, steps=10**9),
            lambda: fs.solve_diffusion(space, 0.5, (0, 1), 1.0, steps=10**6, t_eval=[1], history="fft"),
            lambda: fs.History(fs.BDF(2).rule(0.5), 10**6, steps=10**6, method="direct"),
            lambda: fs.BDF(2).rule(0.5).weights(10**12),
            lambda: fs.BDF(2).rule(0.5).starting_weights([0.5], 10**9),
        ):
            try:
                request()
            except MemoryError as error:
                print(error)
    """)
    for message, remedy in zip(
        printed.splitlines(), ["t_eval", "'soe'", "'soe'", "exponentials", "fewer"], strict=True
    ):
        assert "bytes" in message
        assert remedy in message


@pytest.mark.parametrize(
    ("call", "short", "long"),
    [
        ("fs.solve_fde(f, 0.5, (0, 1), 1.0, **options)", 10**6, 10**8),
        (
            "fs.solve_diffusion(fs.FEM1D(np.linspace(0, 1, 201)), 0.5, (0, 1), 1.0, correction=[0.5], **options)",
            10**4,
            10**6,
        ),
    ],
)
def test_memory_does_not_grow_with_the_steps(call, short, long):
    printed = run_python(f"""
        import numba
        f = numba.njit(lambda t, y: -y)
        for steps in ({short}, {long}):
            options = dict(steps=steps, t_eval=[0.5, 1], history="soe")
            {call}
            print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
    """)
    before, after = map(int, printed.split())
    assert after - before < 5000  # kB
