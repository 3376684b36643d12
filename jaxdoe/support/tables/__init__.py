"""Tables of cells, read from DataFrames, CSV and xlsx, and files written safely. Nothing here knows of designs."""
