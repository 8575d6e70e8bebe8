"""`gridmon demo`: a broker, a simulated feeder and the daemon, all on free loopback ports."""

import click


@click.command("demo")
@click.option("--once", is_flag=True, help="Stop after the first switching, with status 1 if the alert was wrong.")
@click.option("--smart-meters", is_flag=True, help="Show a low-voltage feeder with smart meters, where a street moves.")
@click.option("--area", is_flag=True, help="Show an area of many transformers, where meters and transformers move.")
def command(once: bool, smart_meters: bool, area: bool) -> None:
    """Watch the daemon learn a simulated feeder over MQTT, and then name each switching."""
    from monitor.cli.demo.area import AreaDemo
    from monitor.cli.demo.demonstration import demonstrate
    from monitor.cli.demo.feeder import FeederDemo
    from monitor.cli.demo.scenarios import pmu_demo, smart_meter_demo

    if area and smart_meters:
        raise click.UsageError("--area and --smart-meters exclude each other.")
    demonstrate(AreaDemo() if area else FeederDemo(smart_meter_demo() if smart_meters else pmu_demo()), once=once)
