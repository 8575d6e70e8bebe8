"""Time stamps as devices write them (`parsing`), and clocks that are whole hours off (`offsets`)."""
