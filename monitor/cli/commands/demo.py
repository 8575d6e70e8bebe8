"""`gridmon demo`: a broker, a simulated feeder and the daemon, all on free loopback ports."""

import click


@click.command("demo")
@click.option("--once", is_flag=True, help="Stop after the first switching, with status 1 if the alert was wrong.")
@click.option("--smart-meters", is_flag=True, help="Show a low-voltage feeder with smart meters, where a street moves.")
def command(once: bool, smart_meters: bool) -> None:
    """Watch the daemon learn a simulated feeder over MQTT, and then name each switching."""
    from monitor.cli.demo.demonstration import demonstrate
    from monitor.cli.demo.scenarios import pmu_demo, smart_meter_demo

    demonstrate(smart_meter_demo() if smart_meters else pmu_demo(), once=once)
