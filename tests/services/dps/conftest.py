import shutil

import pytest

from sirf_service.users import add_user
from tests.services.dps.desk import Desk
from tests.services.dps.sips import CONTRACT, Signer


@pytest.fixture(scope="session")
def signer():
    return Signer()


@pytest.fixture(scope="session")
def annas_account(tmp_path_factory, signer):
    """A users file that tests must not change."""
    folder = tmp_path_factory.mktemp("account")
    certificates = [signer.save(folder / "cert.pem")]
    add_user(folder / "users", "anna", "secret", contracts=[CONTRACT], sip_certs=certificates)
    return folder / "users"


@pytest.fixture
def desk(in_memory, annas_account):
    desk = Desk(in_memory, shutil.copy(annas_account, in_memory))
    yield desk
    desk.vault.close()
