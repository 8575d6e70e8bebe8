"""`gridmon demo`: a broker, a simulated feeder and the daemon, all on free loopback ports."""

import click


@click.command("demo")
@click.option("--once", is_flag=True, help="Stop after the first switching, with status 1 if the alert was wrong.")
def command(once: bool) -> None:
    """Watch the daemon learn the IEEE 33-bus feeder over MQTT, and then name each switching."""
    from monitor.cli.demonstration import demonstrate

    demonstrate(once=once)
