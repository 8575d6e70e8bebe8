"""CSV and Parquet files. `reader` opens any table, and `rows` reads one of readings."""
