"""The field's standard learners, to compare against."""
