"""The methods of fitting, one to a file."""
