from tests.servers.swift_fixtures import set_env, start_swift, swift, swift_location  # noqa: F401
