"""The entry of the command, and of `python -m epdg_client`."""

from epdg_client.cli.startup import collector_paused, resume_collector
from epdg_client.cli.streams import forgiving_streams


def main() -> None:
    with collector_paused():
        from epdg_client.cli import main as command

        resume_collector()
    with forgiving_streams():
        command.main()


if __name__ == "__main__":
    main()
