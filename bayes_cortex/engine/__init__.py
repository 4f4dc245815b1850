"""The one compiled driver, which runs every model on sequences, batches and streams."""
