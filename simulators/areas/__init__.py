"""A whole area: a medium-voltage trunk, its transformers, and up to tens of thousands of smart meters.

>>> from simulators import area
>>> town = area(120, days=2, seed=1, style="mixed", kind="means", changes=[("meter-transformer", 1.5)])

`style` is `american`, `european` or `mixed`. `kind` is one of `AREA_KINDS`: those of a street, with no head meter,
and `voltage-unaligned` and `some-power`. Further keywords replace fields of its `Metering`, such as `lost=0.05`.

`snapshots()` gives what the engine takes, and iterating over the area gives each day's `Readings`, as the meters send
them. Every pass gives the same ones, in fixed memory.

>>> sum(1 for snapshot in town.snapshots())
192

`truth` is the area at the end of the recording, and `truth_at(day)` at any time. Its `meters` map each name to a
`TrueMeter` with `phase`, `phases`, `transformer` and `level_v`. Its `transformers` map each name to a
`TrueTransformer` with `phase`, `secondary_v`, `ohm`, `meters` and `lines`.

>>> meter = town.truth.meters["m001"]
>>> len(town.truth.meters), "m001" in town.truth.transformers[meter.transformer].meters
(120, True)

`changes` has an `AreaChange` for each name of `AREA_CHANGES` and day that was asked for, in the order of time.

>>> (change,) = town.changes
>>> change.name, len(change.meters), town.time_ns(change.day) - town.start_ns
('meter-transformer', 1, 129600000000000)

`records` gives a `MeterRecord` for each meter, as of `day`: by default the start, before any change.

>>> records = town.records(wrong_phases=0.1, wrong_transformers=0.05, day=2)
>>> sum(record.transformer != town.truth.meters[record.bus].transformer for record in records)
6
"""
