"""The ``sirf`` command. It only parses and prints."""


def main() -> None:
    from sirf_core.cli.app import run

    run()
