import pytest

from prices import use_prices


@pytest.fixture
def prices(monkeypatch):
    return use_prices(monkeypatch)
