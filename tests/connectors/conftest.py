"""One suite runs on a stand-in for each platform (`-m stand_in`), and on a real Tiledesk (`-m platform`)."""

import os
from contextlib import ExitStack

import pytest

from tests.connectors.centre import Centre
from tests.connectors.platforms.chatwoot import Chatwoot
from tests.connectors.platforms.intercom import Intercom
from tests.connectors.platforms.tiledesk import Tiledesk
from tests.connectors.platforms.tiledesk_real import RealTiledesk
from tests.connectors.platforms.tiledesk_server import tiledesk_server

STAND_INS = {"tiledesk": Tiledesk, "chatwoot": Chatwoot, "intercom": Intercom}


@pytest.fixture(scope="session")
def tiledesk_url():
    """A server that cannot be started is a failure, and never a skip."""
    with ExitStack() as stack:
        yield os.environ.get("EBBTIDE_TEST_TILEDESK") or stack.enter_context(tiledesk_server())


@pytest.fixture(
    params=[
        *(pytest.param(it, marks=pytest.mark.stand_in) for it in STAND_INS),
        pytest.param("real", marks=pytest.mark.platform),
    ]
)
def platform(request):
    is_real = request.param == "real"
    with (
        RealTiledesk(request.getfixturevalue("tiledesk_url")) if is_real else STAND_INS[request.param]() as it
    ):
        yield it


@pytest.fixture
def centre(platform, tmp_path):
    with Centre(platform, tmp_path) as opened:
        yield opened
