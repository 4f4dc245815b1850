"""How a table of cells becomes trials. Files and DataFrames share these rules."""
