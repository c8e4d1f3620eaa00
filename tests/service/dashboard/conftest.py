import pytest

from tests.browser import browser, visit
from tests.service.dashboard.reading import DESKTOP, PHONE
from tests.service.dashboard.scene import Site

__all__ = ["browser", "visit"]


@pytest.fixture(params=[DESKTOP, PHONE], ids=["desktop", "phone"])
def screen(request):
    return request.param


@pytest.fixture
def open_site():
    sites = []

    def start(*arguments, **settings):
        sites.append(Site(*arguments, **settings))
        return sites[-1]

    yield start
    for site in sites:
        site.close()
