import pytest


@pytest.fixture(autouse=True)
def plt():
    """Draw off screen, render what a test drew, and close it."""
    pytest.importorskip("matplotlib").use("Agg")
    import matplotlib.pyplot as plt

    yield plt
    for number in plt.get_fignums()[-1:]:
        plt.figure(number).draw_without_rendering()
    plt.close("all")
