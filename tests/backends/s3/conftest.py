from tests.servers.s3_fixtures import s3, s3_location  # noqa: F401
from tests.servers.swift_fixtures import set_env, swift  # noqa: F401
