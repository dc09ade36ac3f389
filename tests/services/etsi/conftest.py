import os
import tempfile
from pathlib import Path

import pytest

from sirf_service.users import add_user
from tests.services.etsi.clients import PASSWORD, Running
from tests.services.signing import CertificateAuthority


@pytest.fixture(scope="session")
def users(tmp_path_factory):
    file = tmp_path_factory.mktemp("users") / "users"
    for name in ("alice", "bob"):
        add_user(file, name, PASSWORD)
    return file


@pytest.fixture(scope="session")
def signers(tmp_path_factory):
    return CertificateAuthority(tmp_path_factory.mktemp("signers"))


@pytest.fixture(scope="module")
def etsi(users, tsa, signers):
    """One service for a whole file of tests, in memory if it can be."""
    place = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(dir=place) as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SIRF_HOME", f"{folder}/home")
        patch.setenv("SIRF_CONFIG", os.devnull)
        anchors, crls = (tsa.ca, signers.anchor), (signers.crl_file(),)
        with Running(Path(folder, "box"), users, tsa, trust=anchors, crls=crls) as service:
            yield service


@pytest.fixture
def alice(etsi):
    return etsi.alice


@pytest.fixture
def bob(etsi):
    return etsi.bob
