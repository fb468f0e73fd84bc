"""Tables: CSV and its relatives, workbooks and Parquet."""
