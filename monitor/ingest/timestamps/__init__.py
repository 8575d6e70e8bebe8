"""Time stamps as devices write them (`parsing`), in local time, and with clocks that are hours off."""
